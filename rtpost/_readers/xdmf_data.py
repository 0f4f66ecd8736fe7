"""The arrays of an XDMF file, which are text, raw binary data or HDF5."""

import math
from collections.abc import Mapping
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from rtpost._errors import InputError
from rtpost._jobs.runner import reading_time, run_job

_BYTE_ORDERS = {"native": "=", "big": ">", "little": "<"}
_SMALL_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2"}


def number_type(item: Element) -> str:
    """The type that a data item declares, in lower case, or an empty string."""
    return item.get("NumberType", item.get("DataType", "")).lower()


def is_plain(item: Element) -> bool:
    """Whether a data item is an array, and does not refer to other items."""
    return "Reference" not in item.attrib and item.get("ItemType", "Uniform").lower() == "uniform"


def load(
    folder: Path, coordinates: Mapping[Element, int], integers: Mapping[Element, int]
) -> dict[Element, np.ndarray]:
    """The array (rows, columns) of each data item, which is given with its number of columns."""
    arrays, in_hdf5, shapes = {}, {}, {}
    for item, columns in {**coordinates, **integers}.items():
        if not is_plain(item):
            raise InputError("it has data items that refer to others; save plain arrays")
        text, storage = (item.text or "").strip(), item.get("Format", "XML").upper()
        size = math.prod(map(int, item.attrib["Dimensions"].split()))
        shapes[item] = (size // columns, columns)
        if size == 0:
            arrays[item] = np.empty(0)
        elif storage == "HDF":
            file, _, dataset = text.partition(":")
            in_hdf5[item] = (_data_file(folder, file), dataset, *shapes[item], item in coordinates)
        elif storage == "BINARY":
            arrays[item] = _raw(item, _data_file(folder, text), size)
        else:
            arrays[item] = np.array(text.split(), float)
    if in_hdf5:
        wanted = list(in_hdf5.values())
        seconds = reading_time(sum(Path(file).stat().st_size for file, *_ in wanted))
        loaded = run_job("hdf5", "read_arrays", wanted, seconds=seconds)
        arrays.update(zip(in_hdf5, loaded, strict=True))
    return {item: array.reshape(shapes[item]) for item, array in arrays.items()}


def _raw(item: Element, file: str, size: int) -> np.ndarray:
    if item.get("Compression", "Raw").lower() != "raw":
        raise InputError("its binary data are compressed; save them raw or as HDF5")
    kind = number_type(item) or "float"
    code = _SMALL_TYPES.get(kind, kind[0] + item.get("Precision", "4"))
    try:
        dtype = np.dtype(_BYTE_ORDERS[item.get("Endian", "Native").lower()] + code)
    except TypeError as error:
        raise ValueError(error) from None
    # Without Seek the file holds one array, so its length tests the declared type.
    count = size if "Seek" in item.attrib else -1
    return np.frombuffer(Path(file).read_bytes(), dtype, count, int(item.get("Seek", 0)))


def _data_file(folder: Path, name: str) -> str:
    # A writer may record a path from its own working directory, for a file beside the XDMF file.
    for file in (folder / name, folder / Path(name).name):
        if file.is_file():
            return str(file)
    raise InputError(f"its data are in {name}, which is missing; keep the files together")
