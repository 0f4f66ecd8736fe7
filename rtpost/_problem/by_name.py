"""Values that users give by the name or number of a region or boundary."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rtpost._errors import InputError
from rtpost._mesh.names import Group, find_groups
from rtpost._problem.formula import Parameters, constant


def assign_labels(
    given: Mapping[Any, Any],
    groups: tuple[Group, ...],
    kind: str,
    subject: str,
    parameters: Parameters | None = None,
) -> tuple[dict[int, Any], Any]:
    """The key of `given` that applies to each label of `groups`, and the key of the default."""
    keys: dict[int, Any] = {}
    default = None
    names = {group.name for group in groups}
    for key in given:
        if str(key).strip().casefold() == "default" and key not in names:
            default = key
            continue
        matches = find_groups(groups, key, kind)
        if not any(group.labels for group in matches):
            raise InputError(f"{subject}: {key!r} lies inside the domain, not on its boundary")
        for label in (label for group in matches for label in group.labels):
            other = keys.setdefault(label, key)
            if not _same(given[other], given[key], parameters):
                raise InputError(
                    f"{subject}: the groups {other!r} and {key!r} overlap, but their values differ"
                )
    return keys, default


def _same(first: Any, second: Any, parameters: Parameters | None) -> bool:
    if isinstance(first, list | tuple | np.ndarray) and isinstance(
        second, list | tuple | np.ndarray
    ):
        return len(first) == len(second) and all(
            _same(a, b, parameters) for a, b in zip(first, second, strict=True)
        )
    try:
        return constant(first, "", parameters) == constant(second, "", parameters)
    except InputError:
        return first is second or (isinstance(first, str | float) and first == second)
