"""`--resume`: checking that a saved result belongs to the problem, and going on from its mesh.

See docs/command-line.md#interrupting-and-resuming.
"""

from dataclasses import replace
from pathlib import Path
from typing import Any

from rtpost._adapt.result import Result
from rtpost._adapt.values import checked_boolean
from rtpost._coefficients.formula import normalise_formula
from rtpost._mesh.curved.fitting import with_true_geometry
from rtpost._mesh.domain import Domain, is_curved, layout_of
from rtpost._mesh.layout import CAD_ENTITIES
from rtpost._mesh.same_domain import nearly_same_domain, same_domain
from rtpost._runtime.errors import InputError
from rtpost._scalar.adaptive.options import checked_options
from rtpost._scalar.element import order_range
from rtpost._scalar.problem.jumps import fit_mesh_to_jumps
from rtpost._scalar.problem.problem import Problem, scalar_problem_of, with_scalar_problem
from rtpost._scalar.problem.scalar_problem import ScalarProblem

_ADVICE = "Give the problem that it came from, or start again with --overwrite"


def resume_from(
    problem: Problem, options: dict[str, Any], saved: Result, folder: Path
) -> tuple[Problem, dict[str, Any]]:
    """The problem on the saved mesh, and the options with which to go on. Collective."""
    scalar = scalar_problem_of(problem)
    before, now = (one.get("parameters", "") for one in (saved.problem, scalar.description))
    if normalise_formula(before) != normalise_formula(now):
        raise InputError(
            f"the result in {folder} has other parameters: {_parameters_not_in(before, now)} "
            f"there, and {_parameters_not_in(now, before)} here. {_ADVICE}"
        )
    for name in sorted({*scalar.description, *saved.problem} - {"parameters"}):
        old, new = (one.get(name, "none") for one in (saved.problem, scalar.description))
        if old != new:
            raise InputError(f"the result in {folder} has {name} = {old}, not {new}. {_ADVICE}")
    if (continued := _on_saved_mesh(scalar, options, saved.domain, folder)) is None:
        return problem, options
    scalar, options = replace(continued, adapted=True), options | {"refine": 0}
    element = checked_options(scalar, options).element
    if options["order"] is None and element.family == saved.settings["element"]:
        # On a mesh that is already large, the order would be lowered, and accuracy lost.
        highest = order_range(element.family, element.dim)[-1]
        options["order"] = min(max(element.order, saved.settings["order"]), highest)
    return with_scalar_problem(problem, scalar), options


def _on_saved_mesh(
    problem: ScalarProblem, options: dict[str, Any], saved: Domain, folder: Path
) -> ScalarProblem | None:
    """The problem on the `saved` mesh, or None if a new first mesh would serve better.

    A new mesh can follow the true geometry or the coefficients' jumps where the saved one cannot.
    Raises an `InputError` if the saved mesh belongs to another domain.
    """
    fitted = fit_mesh_to_jumps(problem)
    if fitted is not problem and same_domain(fitted.domain, saved):
        problem = fitted
    model = layout_of(problem.domain).model
    lacks_cad_entities = model is not None and CAD_ENTITIES not in layout_of(saved).fields
    if not (nearly_same_domain if lacks_cad_entities else same_domain)(problem.domain, saved):
        other = "domain, or to another first mesh of it" if is_curved(saved) else "domain"
        raise InputError(f"the mesh saved in {folder} belongs to another {other}. {_ADVICE}")
    # A proof starts from the user's own vertices, which a saved mesh no longer tells apart.
    if lacks_cad_entities or checked_boolean(options["certify"], "certify"):
        return None
    if fitted is not problem and checked_options(fitted, options).allow_new_mesh(fitted):
        return None
    return problem.on(with_true_geometry(saved, model) if model else saved)


def _parameters_not_in(parameters: str, others: str) -> str:
    """The entries of the comma-separated `parameters` that `others` lacks, or "nothing"."""
    shared = set(normalise_formula(others).split(", "))
    extra = [one for one in parameters.split(", ") if normalise_formula(one) not in shared]
    return ", ".join(extra) or "nothing"
