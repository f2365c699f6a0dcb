"""LC for the first of several coefficients, by its formula and a dense search."""

import numpy as np

from weakiv._inversion.subvector.lc_gkm import LCTest
from weakiv._reduced.form import standardise
from weakiv._reduced.nulls import FixedSigma


def combination(R, cov, beta0, c):
    """K_x + AR at each row of c, the weights on y1 - beta0 x and on the other regressors.

    R is k x (1 + m), and ``cov`` is the covariance of its stacked columns.
    """
    k, columns = R.shape
    within = np.delete(np.eye(columns), 1, axis=0)
    within[0, 1] = -beta0
    b, blocks = c @ within, cov.reshape(columns, k, columns, k)
    cross = np.einsum("ikjl,nj->nikl", blocks, b, optimize=True)
    W = np.linalg.inv(np.linalg.cholesky(np.einsum("ni,nikl->nkl", b, cross)))
    g = W @ (b @ R.T)[..., None]
    D = W @ (R - (cross @ (W.mT @ g)[:, None])[..., 0].mT)
    others = np.linalg.svd(c[:, None])[2][:, 1:] @ within
    basis = np.linalg.qr(np.concatenate([D @ others.mT, D[..., 1:2]], axis=2))[0]
    return np.vecdot(basis[..., -1], g[..., 0]) ** 2 + np.vecdot(g[..., 0], g[..., 0])


def dense_minimum(R, cov, beta0, points, rng):
    """The least of many random directions, and then of ever closer ones around the best few."""
    m = R.shape[1] - 1
    c = rng.standard_normal((points, m)) * rng.choice([1, 0.1], (points, m), p=[0.8, 0.2])
    c /= np.linalg.norm(c, axis=1, keepdims=True)
    heights = combination(R, cov, beta0, c)
    best = np.argsort(heights)[:8]
    c, heights = c[best], heights[best]
    for radius in np.geomspace(0.05, 1e-5, 25):
        near = c[:, None] + radius * rng.standard_normal((len(c), 10 * m, m))
        near[:, 0] = c
        near /= np.linalg.norm(near, axis=2, keepdims=True)
        found = combination(R, cov, beta0, near.reshape(-1, m)).reshape(len(c), -1)
        c, heights = near[np.arange(len(c)), found.argmin(axis=1)], found.min(axis=1)
    return heights.min()


def random_problem(m, rng):
    """(R, cov) with a true coefficient of 0, any strengths, and Σ near or far from Kronecker."""
    k = m + rng.choice([0, 1, 2, 5])
    size = k * (m + 1)
    axes = np.linalg.qr(rng.standard_normal((size, size)))[0]
    root = axes * np.exp(rng.choice([0.2, 0.6, 1.5]) * rng.uniform(-1, 1, size))
    pi = rng.standard_normal((k, m)) * rng.choice([0, 0.5, 2, 8], m)
    mean = np.column_stack([pi[:, 1:] @ rng.standard_normal(m - 1), pi])
    return mean + (root @ rng.standard_normal(size)).reshape(m + 1, k).T, root @ root.T


def searched(R, cov):
    """weakiv's procedure for the same problem."""
    factor = np.linalg.cholesky(cov).T.reshape(len(cov), *R.T.shape)
    return LCTest(FixedSigma(standardise(R.T, factor)), 0)
