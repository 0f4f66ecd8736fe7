"""Continuing from a saved result."""

from pathlib import Path
from typing import Any

from rtpost._driver.options import checked_options
from rtpost._driver.result import Result
from rtpost._elements.element import order_range
from rtpost._errors import InputError
from rtpost._mesh.domain import CARRIERS, is_curved, layout_of
from rtpost._mesh.following import with_model
from rtpost._mesh.moments import nearly_same_domain, same_domain
from rtpost._problem.formula import folded
from rtpost._problem.jumps import along_jumps
from rtpost._problem.problem import Problem, restated, statement_of

_CURE = "Give the problem that it came from, or start again with --overwrite"


def resumed(
    problem: Problem, options: dict[str, Any], saved: Result, folder: Path
) -> tuple[Problem, dict[str, Any]]:
    """The problem on the saved mesh, and the options with which to go on. Collective."""
    statement = statement_of(problem)
    before, now = (one.get("parameters", "") for one in (saved.problem, statement.description))
    if folded(before) != folded(now):
        raise InputError(
            f"the result in {folder} has other parameters: {_beyond(before, now)} there, "
            f"and {_beyond(now, before)} here. {_CURE}"
        )
    cut = along_jumps(statement)
    follows_jumps = cut is not statement and same_domain(cut.domain, saved.domain)
    model = layout_of(cut.domain if follows_jumps else problem.domain).model
    # A mesh that names no carriers can come no closer to the geometry, so the run starts anew.
    frozen = model is not None and CARRIERS not in layout_of(saved.domain).fields
    same = (nearly_same_domain if frozen else same_domain)(problem.domain, saved.domain)
    if not (same or follows_jumps or saved.problem != statement.description):
        other = "domain, or to another first mesh of it" if is_curved(saved.domain) else "domain"
        raise InputError(f"the mesh saved in {folder} belongs to another {other}. {_CURE}")
    for name, text in statement.description.items():
        if name != "parameters" and saved.problem[name] != text:
            raise InputError(
                f"the result in {folder} has {name} = {saved.problem[name]}, not {text}. {_CURE}"
            )
    if frozen or (
        cut is not statement and not follows_jumps and checked_options(cut, options).adapt
    ):
        return problem, options
    domain = with_model(saved.domain, model) if model else saved.domain
    statement, options = (cut if follows_jumps else statement).on(domain), options | {"refine": 0}
    element = checked_options(statement, options).element
    if options["order"] is None and element.family == saved.settings["element"]:
        # On a mesh that is already large, the order would be lowered, and accuracy lost.
        highest = order_range(element.family, element.dim)[-1]
        options["order"] = min(max(element.order, saved.settings["order"]), highest)
    return restated(problem, statement), options


def _beyond(parameters: str, others: str) -> str:
    shared = set(folded(others).split(", "))
    return (
        ", ".join(one for one in parameters.split(", ") if folded(one) not in shared) or "nothing"
    )
