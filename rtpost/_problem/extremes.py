"""The sizes of the coefficients at sample points, whose largest values a survey keeps."""

from typing import Any, NamedTuple

import numpy as np

from rtpost._mesh import tensors


class Measures(NamedTuple):
    """Fields whose largest values matter. Where ρ is 0, they take it for 1."""

    depth: Any  # −c/ρ, and what an imaginary b or a complex ρ may add
    softness: Any  # of A
    slowness: Any  # that over ρ
    drift: Any  # |b|²_{A⁻¹}/ρ
    twist: Any  # the same of Im b
    absorption: Any
    speed: Any
    arg_A: Any
    arg_rho: Any


def measured(A: np.ndarray, b: np.ndarray, c: np.ndarray, rho: np.ndarray) -> Measures:
    """Those of the coefficients' samples."""
    compliance, size = tensors.inverse(tensors.modulus(A)), np.where(rho == 0, 1, abs(rho))
    softness = compliance if A.ndim == 2 else np.trace(compliance)
    drift, twist = (
        (part * tensors.times(compliance, part[:, None])[:, 0]).sum(0) / size
        for part in (b.real, b.imag)
    )
    depth, absorption = twist / 4 - c.real / size, abs(c.imag) / size
    if np.iscomplexobj(rho):  # c/ρ is turned, and only c ≥ 0 stays within the `sector`
        turned = (depth.clip(0) + absorption) / np.cos(np.angle(rho)).clip(0.1)
        depth, absorption = (np.where(rho.imag, turned, one) for one in (depth, absorption))
    return Measures(
        *(depth, softness, softness / size, drift + twist, twist, absorption),
        *(abs(b).max(0), _argument(A), abs(np.angle(rho))),
    )


def _argument(A: np.ndarray) -> np.ndarray:
    """The largest |arg (Av, v)|, or π if that may pass π/2."""
    if A.ndim == 2 or np.isrealobj(A):
        return abs(np.angle(A if A.ndim == 2 else A[0, 0]))
    matrices = np.moveaxis(A, (0, 1), (2, 3))
    definite = np.linalg.eigvalsh(matrices.real)[..., 0] > 0
    real = np.where(definite[..., None, None], matrices.real, np.eye(len(A)))
    slopes = abs(np.linalg.eigvals(np.linalg.solve(real, matrices.imag))).max(-1)
    return np.where(definite, np.arctan(slopes), np.pi)
