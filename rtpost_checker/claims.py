"""The claims of a result.json, held against the facts."""

from bisect import bisect_left
from collections.abc import Iterator
from math import inf, nextafter
from typing import Any

from flint import arb

from rtpost_checker.certificate import Facts
from rtpost_checker.errors import expect, require
from rtpost_checker.problem import real, whole

_FORMULAS = {
    "wavenumber": "sqrt(lambda_{0})",
    "frequency": "sqrt(lambda_{0})/(2 pi)",
    "effective-index": "{1!r} sqrt(-lambda_{0})/(2 pi)",
}


def proved(facts: Facts, record: dict[str, Any]) -> Iterator[str]:
    """A line for each claim in the `record`. The first that does not follow raises an error."""
    expect(record["format"] == 1, "result.json has a format that this checker does not know")
    require(
        record["problem"] == facts.description,
        "the result describes another problem than the one that the certificate was made for",
    )
    settings, indices = record["settings"], [whole(one["index"], 1) for one in record["modes"]]
    for index, mode in zip(indices, record["modes"], strict=True):
        lower, upper = real(mode["lower"]), real(mode["upper"])
        require(facts.proves_lower(index, lower), f"{lower!r} <= lambda_{index} does not follow")
        require(facts.proves_upper(index, upper), f"lambda_{index} <= {upper!r} does not follow")
        yield f"  {lower!r} <= lambda_{index} <= {upper!r}"
        if mode.get("value_lower") is not None or mode.get("value_upper") is not None:
            yield _quantity(settings, index, mode)

    first = indices[0] if indices else 1
    require(indices == list(range(first, first + len(indices))), "a mode is missing or repeated")
    if settings.get("between") is None:
        require(
            len(indices) == whole(settings["count"], 1),
            "the modes are not as many as were asked for",
        )
        wanted = first if settings.get("near") is not None else settings.get("first", 1)
        require(first == wanted, "the modes are not those that were asked for")
    elif record["complete"]:
        low, high = window_ends(settings)
        require(leaves_none_out(facts, indices, low, high), "a mode of the window may be missing")
        yield f"  No other eigenvalue lies between {low!r} and {high!r}."


def leaves_none_out(facts: Facts, indices: list[int], low: float, high: float) -> bool:
    """Whether the eigenvalues before these lie below `low`, and those after them above `high`."""
    if indices:
        before, after = indices[0] - 1, indices[-1] + 1
    else:  # the search only proposes a place
        places = range(1, max(count for _, count in facts.at_most) + 1)
        before = bisect_left(places, True, key=lambda index: not facts.proves_upper(index, low))
        after = before + 1
    below = not before or facts.proves_upper(before, low)
    return below and facts.proves_lower(after, nextafter(high, inf))


def window_ends(settings: dict[str, Any]) -> tuple[float, float]:
    """The ends of "between" as eigenvalues, rounded outwards."""
    ends = [real(end) for end in settings["between"]]
    expect(len(ends) == 2 and ends[0] <= ends[1], "the window's ends are not two rising numbers")
    if settings.get("quantity"):
        expect(ends[0] >= 0, "an end of the window is negative")
        sign, factor = _form(settings)
        middles = [sign * (end / factor) * (end / factor) for end in ends]
        ends = [nextafter(float(one.lower()), -inf) for one in middles]
        ends += [nextafter(float(one.upper()), inf) for one in middles]
    return min(ends), max(ends)


def _quantity(settings: dict[str, Any], index: int, mode: dict[str, Any]) -> str:
    """Its bounds follow from those of the eigenvalue, as it is monotone."""
    (sign, factor), name = _form(settings), settings["quantity"]
    low, high = real(mode["value_lower"]), real(mode["value_upper"])
    for end in (mode["lower"], mode["upper"]):
        value = factor * arb(max(sign * real(end), 0.0)).sqrt()
        require(low <= value <= high, f"the bounds on the {name} of mode {index} do not follow")
    formula = _FORMULAS[name].format(index, settings.get("wavelength"))
    return f"  {low!r} <= {formula} <= {high!r}, if that {name} is real"


def _form(settings: dict[str, Any]) -> tuple[int, arb]:
    """The quantity is factor·√(sign·λ)."""
    if settings["quantity"] == "effective-index":
        require(real(settings["wavelength"]) > 0, "the wavelength is not positive")
        return -1, settings["wavelength"] / (2 * arb.pi())
    return 1, {"wavenumber": arb(1), "frequency": 1 / (2 * arb.pi())}[settings["quantity"]]
