"""Tests for weak instruments: the effective F statistic's critical values, and its generalisation.

Montiel Olea and Pflueger (2013) call the instruments weak if the Nagar approximation to the bias of
an estimator can exceed a share τ of a worst-case benchmark. Their effective F tests that for one
endogenous regressor, under any covariance. Lewis and Mertens extend the test to several regressors,
with the generalised F statistic g_min.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from weakiv._numerics import lattice
from weakiv._numerics.chisq import TINY
from weakiv._reduced.form import ReducedForm, Sigma, on_circle

#: The bound has local maxima, and a miss makes the critical value too low. So this many
#: directions are screened, and the best few are climbed until they gain less than ``_GAIN``.
_SCREENED, _CLIMBED, _MOST_STEPS, _GAIN = 1024, 12, 500, 1e-10
#: With one regressor: even angles, and then rounds that each zoom in five times on the best.
_ANGLES, _ZOOMS = 129, 6
#: Angles are taken together until their matrices hold this many numbers.
_BATCH = 2**18


def _worst_bias(sigma: Sigma, liml: bool) -> float:
    """The largest relative Nagar bias over all β, times the concentration parameter.

    This is B in Montiel Olea and Pflueger, for LIML or else for 2SLS. The residuals have unit
    covariance in the coordinates of ``sigma``.
    """
    traces, regressor = sigma.variances.sum(axis=2), np.array([0.0, 1.0])
    k = sigma.variances.shape[2]

    def bias(nulls: np.ndarray) -> np.ndarray:
        b = nulls[:, :, None]
        own, cross, g = b * b.mT, b * regressor, b[:, 1:] if liml else 0.0
        roots = sigma.eigenvalues(2 * cross - g * own)[:, [0, -1]]
        worst = abs((traces * (cross - g * own)).sum(axis=(1, 2))[:, None] - roots).max(axis=1)
        return worst / np.sqrt(np.maximum((traces * own).sum(axis=(1, 2)), TINY) * traces[1, 1])

    angles = np.linspace(-np.pi / 2, np.pi / 2, _ANGLES)
    for _ in range(_ZOOMS):
        batches = np.array_split(
            on_circle(angles), min(len(angles), 1 + len(angles) * k**2 // _BATCH)
        )
        values = np.concatenate([bias(nulls) for nulls in batches])
        best, step = angles[np.argmax(values)], angles[1] - angles[0]
        angles = np.linspace(best - step, best + step, 11)
    return float(values.max())


def effective_critical_value(sigma: Sigma, tau: float, estimator: str, alpha: float) -> float:
    """The critical value of the effective F at level ``alpha``, for a relative bias ``tau``.

    ``estimator`` is "LIML", "simplified" for the conservative bound B = 1, or otherwise 2SLS. The
    distribution is Patnaik's approximation by one noncentral χ².
    """
    x = (1.0 if estimator == "simplified" else _worst_bias(sigma, estimator == "LIML")) / tau
    roots = sigma.eigenvalues(np.diag([0.0, 1.0]))
    roots = roots / roots.sum()
    df = (1 + 2 * x) / (roots @ roots + 2 * x * roots[-1])
    return float(special.chndtrix(1 - alpha, df, df * x) / df)


def _inverse_root(matrix: np.ndarray) -> np.ndarray:
    """The symmetric inverse square root of a positive definite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors / np.sqrt(values) @ vectors.T


def generalised_f(form: ReducedForm) -> float:
    """Lewis and Mertens' g_min: the effective F of the weakest combination of the regressors."""
    whitener = _inverse_root(form.sigma.variances.sum(axis=2)[1:, 1:])
    return float(np.linalg.svd(whitener @ form.R[1:], compute_uv=False)[-1] ** 2)


def _polar(matrices: np.ndarray) -> np.ndarray:
    """The nearest matrices with orthonormal columns. Unlike QR's, they reach the whole set."""
    left, _, right = np.linalg.svd(matrices, full_matrices=False)
    return left @ right


def _sharp_bound(N: np.ndarray) -> float:
    """Lewis and Mertens' sharp bound on the bias, by gradient ascent from many starts.

    The bias matrix B(U) is quadratic in the direction U of the first stage, a k x m matrix with
    orthonormal columns, and ``N`` holds its coefficients. The bound is the largest norm of B(U).
    """
    m, columns, k, _ = N.shape
    flat = N.reshape(-1, k)

    def heights(U: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """|B(U)|, and the matrix of rank one along which B(U) is that large."""
        forms = U.mT[:, None, None] @ (flat @ U).reshape(len(U), m, columns, k, m)
        B = np.einsum("nabii->nab", forms) + np.einsum("nibai->nab", forms)
        left, values, right = np.linalg.svd(B, full_matrices=False)
        return values[:, 0], left[:, :, :1] * right[:, :1]

    def slopes(U: np.ndarray, top: np.ndarray) -> np.ndarray:
        """The gradient of |B(U)| among the matrices with orthonormal columns."""
        weights = top[..., None, None] * np.eye(m) + np.einsum("nib,aj->nabij", top, np.eye(m))
        each = U[:, None, None]
        gradient = (N @ each @ weights.mT + N.mT @ each @ weights).sum(axis=(1, 2))
        inner = U.mT @ gradient
        return gradient - U @ (inner + inner.mT) / 2

    U = _polar(lattice.normals(_SCREENED, k * m, 0).reshape(-1, k, m))
    screened = np.concatenate([heights(part)[0] for part in np.array_split(U, 16)])
    U = U[np.argsort(-screened)[:_CLIMBED]]
    best, top = heights(U)
    gradient, steps = slopes(U, top), 0.1 / (best + TINY)
    for _ in range(_MOST_STEPS):
        if (np.square(gradient).sum(axis=(1, 2)) <= _GAIN * best.max() ** 2).all():
            break
        moved = _polar(U + steps[:, None, None] * gradient)
        found, top = heights(moved)
        turned = slopes(moved, top)
        # Barzilai and Borwein's step. It need not gain every time, so the best height is kept.
        change = (turned - gradient).reshape(len(U), -1)
        along = abs(np.vecdot((moved - U).reshape(len(U), -1), change))
        steps = along / (np.vecdot(change, change) + TINY)
        U, gradient, best = moved, turned, np.maximum(best, found)
    return float(best.max()) / k**0.5


def generalised_critical_value(form: ReducedForm, tau: float, sharp: bool, alpha: float) -> float:
    """The critical value of g_min at level ``alpha``, for a relative bias ``tau`` of 2SLS.

    The distribution is Imhof's approximation, a χ² that matches three cumulants. Without ``sharp``,
    a simpler and more conservative bound on the bias is used.
    """
    k, m, blocks = form.k, form.m, form.sigma.blocks
    traces = np.einsum("ikjk->ij", blocks)
    H, E = _inverse_root(traces[1:, 1:] / k), _inverse_root(traces)
    psi = np.einsum("ai,ikjl,jb->abkl", H, blocks[1:], E, optimize=True)
    N = np.einsum("abkk->ab", psi)[..., None, None] * np.eye(k) / (m + 1) - psi
    size_n, size_psi = (np.linalg.norm(x.swapaxes(0, 1).reshape(m + 1, -1), 2) for x in (N, psi))
    simple = (2 * (m + 1) / k) ** 0.5 * size_n, size_psi
    # With so few instruments Nagar's approximation is poor, and they take the larger bound.
    bound = max(simple) if k <= m + 1 else _sharp_bound(N) if sharp else min(simple)

    W = np.einsum("ai,ikjl,jb->akbl", H, blocks[1:, :, 1:], H, optimize=True).reshape(m * k, -1)
    top, cumulants = np.linalg.eigvalsh(W)[-1], []
    for j, constant in enumerate((1, 2, 8), 1):
        power = np.einsum("akbk->ab", np.linalg.matrix_power(W, j).reshape(m, k, m, k))
        central = np.linalg.eigvalsh(power)[-1]
        cumulants.append(constant * (central + j * k * bound / tau * top ** (j - 1)))
    first, second, third = cumulants
    nu = 8 * second**3 / third**2
    return float(first + (special.chdtri(nu, alpha) - nu) * third / (4 * second)) / k
