"""Whether a result's claims are true. A claim fails only if the whole reference contradicts it."""

import time
import traceback
from dataclasses import dataclass, field
from itertools import combinations

import numpy as np

import rtpost
from soak.cases import Refusal
from soak.kinds import make_case

ESTIMATE_SLACK = 2  # times `tol`, for a result without bounds


@dataclass
class Verdict:
    """`marks` names the columns of the table that count this case."""

    faults: list = field(default_factory=list)
    marks: set = field(default_factory=set)
    about: str = ""
    seconds: float = 0.0


def judge(results, reference, options):
    """The verdict on the results of one problem in one or more positions."""
    verdict = Verdict()
    for result in results:
        places = [mode.index - 1 for mode in result.modes]
        if fault := _misplaced(result, places, reference, options):
            return Verdict([fault])
        _check(result, places, reference, options["tol"], verdict)
    claims = [_claim(one, reference, options["tol"]) for one in results if len(results) > 1]
    for (low, high), (other_low, other_high) in combinations(claims, 2):
        verdict.faults += [
            f"λ{j + 1} is in {_interval(low[j], high[j])}, "
            f"but in another position in {_interval(other_low[j], other_high[j])}"
            for j in np.flatnonzero((low > other_high) | (other_low > high))
        ]
    bounded = all(result.bounds != "none" for result in results)
    met = all(result.converged for result in results)
    marks = {
        "bounded": bounded,
        "sampled": any(result.bounds == "numerical" for result in results),
        "unbounded": not bounded and options.get("bounds", True),
        "met": met,
        "unmet": not met and options.get("adapt", True),
    }
    verdict.marks |= {name for name, holds in marks.items() if holds}
    return verdict


def try_case(kind, seed, verbose=False, solver="hybrid", certify=False):
    """Make one case, solve it and judge it."""
    start, about = time.perf_counter(), ""
    try:
        case = make_case(kind, seed)
        about = f"{case.about}; {case.options}"
        if verbose:
            print(f"{kind} {seed}: {about}\n{case.reference}", flush=True)
        case.options["bounds"] = case.options.get("bounds", True) or certify
        with Refusal.of(*case.refusals):
            results = [
                rtpost.solve(each, **case.options, solver=solver, progress=verbose)
                for each in case.problems
            ]
        if verbose:
            print(*results, sep="\n", flush=True)
        verdict = judge(results, case.reference, case.options)
        if certify:
            _try_proof(case, results[0], solver, verbose, verdict)
    except Refusal as refusal:
        verdict, about = Verdict(marks={"refused"}), str(refusal)
    except Exception:
        verdict = Verdict([traceback.format_exc(limit=-2, chain=False).strip()])
    verdict.about, verdict.seconds = about, time.perf_counter() - start
    return verdict


def _try_proof(case, ordinary, solver, verbose, verdict):
    """Solve again with `certify`, and hold that against the reference and the `ordinary` result."""
    try:
        result = rtpost.solve(case.problems[0], **case.options, solver=solver, certify=True)
    except rtpost.InputError as error:
        if "certify does not cover" not in str(error):
            raise
        verdict.marks.add("refused")
        return
    if verbose:
        print(result, flush=True)
    verdict.faults += judge([result], case.reference, case.options).faults
    if result.bounds != "verified":
        verdict.marks.add("unproved")
        return
    verdict.marks.add("verified")
    if ordinary.converged and not result.converged:
        verdict.marks.add("lost tol")
    others = {mode.index: mode for mode in ordinary.modes if mode.lower is not None}
    for mode in result.modes:
        other = others.get(mode.index, mode)
        if mode.error > 2 * other.error:
            verdict.marks.add("wider")
        if mode.lower > other.upper or other.lower > mode.upper:
            verdict.faults.append(
                f"λ{mode.index} is proved to be in {_interval(mode.lower, mode.upper)}, "
                f"but the ordinary bounds are {_interval(other.lower, other.upper)}"
            )


def _misplaced(result, places, reference, options):
    """What is wrong with the choice of modes, at these `places` in the spectrum, if anything."""
    if "count" in options and len(places) != options["count"]:
        return f"{len(places)} modes, not {options['count']}"
    by_value = options.keys() & {"near", "between"}
    first = places[0] if by_value and places else options.get("first", 1) - 1
    if places != list(range(first, first + len(places))):
        return f"the modes are {np.add(places, 1)}"
    if not by_value or not (result.complete or result.converged):
        return None
    margins = 0 if result.complete else ESTIMATE_SLACK * options["tol"] * _sizes(reference)
    if "near" in options:
        near = options["near"]
        if result.complete:
            known = [place for place in places if place < len(reference.low)]
            reach = abs(np.clip(near, reference.low, reference.high) - near)[known].max(initial=0)
            reach -= 4 * np.spacing(abs(near) + reach)
        else:  # modes may change places within their errors
            reach = np.max(abs(result.eigenvalues - near) - result.errors) - result.errors.max()
            margins += options["tol"] * _sizes(reference)
        low, high = near - reach, near + reach
    else:
        low, high = options["between"]
    inside = (reference.low - margins >= low) & (reference.high + margins <= high)
    if missing := sorted({*np.flatnonzero(inside).tolist()} - {*places}):
        return f"λ{missing[0] + 1} is missing from the modes {np.add(places, 1)}"
    return None


def _check(result, places, reference, tol, verdict):
    sizes = _sizes(reference)
    for mode, j in zip(result.modes, places, strict=True):
        if j >= len(sizes):
            break
        value, sizes[j] = mode.eigenvalue, max(sizes[j], abs(mode.eigenvalue))
        low, high = reference.low[j], reference.high[j]
        truth = f"the reference {_interval(low, high)}"
        if not np.isfinite(value):
            verdict.faults.append(f"λ{j + 1} is {value}")
            continue
        if result.bounds != "none":
            lower, upper = mode.lower, mode.upper
            interval = f"λ{j + 1}: the {result.bounds} interval {_interval(lower, upper)}"
            if not (lower <= upper and lower <= high and low <= upper):
                verdict.faults.append(f"{interval} misses {truth}")
            elif result.converged and not low <= 0 <= high and upper - lower > tol * sizes[j]:
                verdict.faults.append(f"{interval} is 'met', but wider than tol")
        excess = abs(value - np.clip(value.real, low, high)) / (tol * sizes[j])
        if result.converged and excess > (ESTIMATE_SLACK if result.bounds == "none" else 1):
            verdict.faults.append(f"λ{j + 1} = {value} is 'met', but {excess:.3g} tol from {truth}")
        elif result.converged and excess > 1:
            verdict.marks.add("1-2 tol")


def _sizes(reference):
    """What `tol` is relative to: |λ|, or for a zero eigenvalue the next one."""
    sizes = np.maximum(abs(reference.low), abs(reference.high))
    zero = (reference.low <= 0) & (reference.high >= 0)
    return np.where(zero, np.maximum(sizes, np.append(sizes[1:], 0)), sizes)


def _claim(result, reference, tol):
    """The intervals to which a result commits itself."""
    if result.bounds != "none":
        return result.lower, result.upper
    values = result.eigenvalues.real
    # Where the reference knows no size, the result's own largest eigenvalue stands in.
    sizes = np.maximum(_sizes(reference)[: len(values)], abs(values))
    sizes = np.nan_to_num(sizes, posinf=abs(values).max())
    margin = ESTIMATE_SLACK * tol * sizes if result.converged else np.inf
    return values - margin, values + margin


def _interval(low, high):
    return f"[{float(low)!r}, {float(high)!r}]"
