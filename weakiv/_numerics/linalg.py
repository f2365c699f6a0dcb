"""Factorisations with the conventions that the rest of the package relies on."""

from __future__ import annotations

from typing import Any

import numpy as np

from weakiv._checks import check_array
from weakiv._errors import WeakIVError

#: An estimated covariance in standardised units has no direction with less relative variance.
RANK_TOLERANCE = 1e-13


def positive_qr(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """QR with a positive diagonal, which makes both factors unique."""
    if matrices.shape[-1] == 1:
        length = norms(matrices.mT)[..., None]
        if (length > 1e-150).all():
            return matrices / length, length
    q, r = np.linalg.qr(matrices)
    signs = np.where(np.diagonal(r, axis1=-2, axis2=-1) < 0, -1.0, 1.0)
    return q * signs[..., None, :], r * signs[..., :, None]


def triangle_of(matrices: np.ndarray) -> np.ndarray:
    """The triangular factor of a QR factorisation, whose rows may have either sign."""
    return np.asarray(np.linalg.qr(matrices, mode="r"))


def positive_triangle(matrices: np.ndarray) -> np.ndarray:
    """The triangular factor of ``positive_qr`` alone."""
    r = triangle_of(matrices)
    return r * np.where(np.diagonal(r, axis1=-2, axis2=-1) < 0, -1.0, 1.0)[..., :, None]


def norms(vectors: np.ndarray) -> np.ndarray:
    """Lengths along the last axis; quicker than ``np.linalg.norm`` on small arrays."""
    return np.sqrt(np.einsum("...i,...i->...", vectors, vectors))


def reflector(direction: np.ndarray) -> np.ndarray:
    """An orthogonal matrix whose first column is along ``direction``, and moves with it."""
    v = direction / max(float(norms(direction)), 1e-300)
    v[0] += 1
    length = v @ v
    return np.eye(len(v)) if length < 1e-24 else 2 * np.outer(v, v) / length - np.eye(len(v))


def semidefinite_factor(cov: np.ndarray) -> np.ndarray:
    """F with F'F = ``cov`` and as many rows as its rank. ``cov`` must be in comparable units."""
    values, vectors = np.linalg.eigh(cov)
    keep = values > RANK_TOLERANCE * max(values[-1], 0)
    return (vectors[:, keep] * np.sqrt(values[keep])).T


def definite_factor(name: str, matrix: Any, size: int, why: str) -> np.ndarray:
    """Check a covariance that the user gave, and return F with F'F equal to it.

    One step of refinement against an almost exact residual keeps the smallest directions
    accurate even at a condition number of 1e14, where plain Cholesky leaves two digits.
    """
    cov = check_array(name, matrix)
    if cov.shape != (size, size):
        raise WeakIVError(f"{name} has shape {cov.shape} and must be {size} x {size}: {why}.")
    remedy = "Check the order of its rows and that it was not rounded."
    if (np.diag(cov) <= 0).any():
        raise WeakIVError(f"{name} is not positive definite: a variance is not above 0. {remedy}")
    scale = 2.0 ** np.round(np.log2(np.diag(cov)) / 2)  # powers of two divide exactly
    cov = cov / scale / scale[:, None]
    if abs(cov - cov.T).max() > 1e-8:
        raise WeakIVError(f"{name} is not symmetric. Pass the full matrix, with both triangles.")
    cov = (cov + cov.T) / 2
    values = np.linalg.eigvalsh(cov)
    try:
        if values[0] < 5e-16 * values[-1]:
            raise np.linalg.LinAlgError
        lower = np.linalg.cholesky(cov)
        if values[0] < 1e-4 * values[-1]:
            high = np.round(lower * 2.0**22) / 2.0**22  # products of these have no rounding error
            low = lower - high
            residual = (cov - high @ high.T) - (high @ low.T + low @ lower.T)
            relative = np.linalg.solve(lower, np.linalg.solve(lower, residual).T)
            lower = lower @ np.linalg.cholesky(np.eye(size) + relative)
    except np.linalg.LinAlgError:
        raise WeakIVError(
            f"{name} is not positive definite: scaled to unit variances, its smallest eigenvalue "
            f"is about {values[0]:.1e}. {remedy}"
        ) from None
    return lower.T * scale


def invert_triangle(triangle: np.ndarray) -> np.ndarray:
    """Invert a triangular matrix whose columns may be in very different units."""
    scale = abs(np.diag(triangle))
    return np.linalg.inv(triangle / scale) / scale[:, None]


def group_sums(codes: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sum each column within groups."""
    return np.column_stack([np.bincount(codes, column) for column in values.T])
