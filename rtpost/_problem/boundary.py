"""Boundary conditions, each held as the α of u·n + αp = 0: 0 for Neumann, ∞ for Dirichlet."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from rtpost._errors import InputError, unknown_name
from rtpost._mesh.domain import Domain, layout_of
from rtpost._mesh.names import INTERIOR
from rtpost._problem.by_name import assign_labels
from rtpost._problem.formula import Parameters, constant

_NAMED = {"dirichlet": np.inf, "neumann": 0.0}
_ROBIN_FORM = "a Robin condition is written { robin = 2.0 }"


@dataclass(frozen=True)
class FacetConditions:
    """(cells, facets) arrays: masks, and α where a Robin condition holds and 0 elsewhere."""

    dirichlet: np.ndarray
    neumann: np.ndarray
    robin: np.ndarray
    lifted: np.ndarray  # where Neumann's condition has replaced one that would have no effect


class BoundaryConditions:
    """The condition of every boundary label."""

    def __init__(self, given: Any, domain: Domain, parameters: Parameters) -> None:
        if not isinstance(given, Mapping) or _is_robin(given, domain):
            given = {"default": "dirichlet" if given is None else given}
        alphas = {key: _alpha(key, value, parameters) for key, value in given.items()}
        keys, default = assign_labels(alphas, layout_of(domain).boundaries, "boundary", "boundary")
        self._by_label = {label: alphas[key] for label, key in keys.items()}
        self._default = alphas.get(default, np.inf)
        self.robin_values = np.array([a for a in alphas.values() if a not in _NAMED.values()])

    def mapped(self, change: Callable[[Any], Any]) -> "BoundaryConditions":
        """The conditions with a `change` of each α, which must keep 0 and ∞ as they are."""
        other = copy.copy(self)
        other._by_label = {label: change(alpha) for label, alpha in self._by_label.items()}
        other._default, other.robin_values = change(self._default), change(self.robin_values)
        return other

    def on(self, domain: Domain, unreached: np.ndarray | bool = False) -> FacetConditions:
        """The conditions on the facets of `domain`'s cells; none holds on those `unreached`."""
        labels = layout_of(domain).facet_labels
        outer = labels != INTERIOR
        present, where = np.unique(labels[outer], return_inverse=True)
        table = [self._by_label.get(label, self._default) for label in present.tolist()]
        alpha = np.zeros(labels.shape, self.robin_values.dtype)
        alpha[outer] = np.array(table)[where]
        lifted = unreached & (alpha.real > 0)
        alpha[lifted] = 0
        dirichlet, neumann = np.isinf(alpha), outer & (alpha == 0)
        return FacetConditions(dirichlet, neumann, np.where(dirichlet, 0, alpha), lifted)


def _is_robin(given: Mapping[Any, Any], domain: Domain) -> bool:
    return list(given) == ["robin"] and "robin" not in domain.boundaries


def _alpha(key: Any, value: Any, parameters: Parameters) -> float | complex:
    if isinstance(value, Mapping) and [str(k).strip().lower() for k in value] == ["robin"]:
        (alpha,) = value.values()
        return constant(alpha, f"the Robin coefficient of boundary {key!r}", parameters)
    word = value.strip().lower() if isinstance(value, str) else None
    if word in _NAMED:
        return _NAMED[word]
    raise InputError(f"boundary {key!r}: {unknown_name('condition', value, _NAMED)}; {_ROBIN_FORM}")
