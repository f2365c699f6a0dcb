"""The bootstrap of docs/small-samples.md, with a dense regression for every draw."""

import numpy as np
from scipy import integrate, special, stats


def projector(columns):
    return columns @ np.linalg.pinv(columns)


def rescaled(residuals, hat, clusters):
    """Each cluster's residuals times the inverse root of its block of I - H."""
    found = np.empty_like(residuals)
    for cluster in np.unique(clusters):
        rows = np.flatnonzero(clusters == cluster)
        values, vectors = np.linalg.eigh(np.eye(len(rows)) - hat[np.ix_(rows, rows)])
        inverse = np.where(values > 1e-9, abs(values) ** -0.5, 0)
        found[rows] = vectors * inverse @ vectors.T @ residuals[rows]
    return found


def statistics(g, d, cov):
    """AR, K and r for the moment g and the first stage d, and the first stage under the null."""
    k = len(g)
    omega, cross = cov[:k, :k], cov[k:, :k]
    weighted = np.linalg.solve(omega, g)
    D = d - cross @ weighted
    K = (D @ weighted) ** 2 / (D @ np.linalg.solve(omega, D))
    r = D @ np.linalg.solve(cov[k:, k:] - cross @ np.linalg.solve(omega, cross.T), D)
    return g @ weighted, K, r, D


def cqlr_pvalue(ar, K, r, k):
    x = (ar - r + np.sqrt((ar - r) ** 2 + 4 * K * r)) / 2

    def given(J):
        return special.chdtrc(1, max(x - J * x / (x + r), 0)) * stats.chi2.pdf(J, k - 1)

    return integrate.quad(given, 0, x + r)[0] + stats.chi2.sf(x + r, k - 1)


class Literal:
    """``kernel`` is the n x n matrix of weights between rows, small-sample factor included."""

    def __init__(self, y, d, X, Z, kernel, clusters, weights=None):
        root = np.ones(len(y)) if weights is None else np.sqrt(weights)
        self.y, self.d, X, Z = y * root, d * root, X * root[:, None], Z * root[:, None]
        self.controls, self.both = projector(X), projector(np.hstack([X, Z]))
        self.Z, self.kernel, self.clusters = Z - self.controls @ Z, kernel, clusters

    def fit(self, u, v):
        errors = [x - self.both @ x for x in (u, v)]
        scores = np.hstack([self.Z * e[:, None] for e in errors])
        return self.Z.T @ u, self.Z.T @ v, scores.T @ self.kernel @ scores

    def residuals(self, beta0):
        """u under the null, and the first-stage error of the combination orthogonal to it."""
        u = self.y - beta0 * self.d
        u, v = u - self.controls @ u, self.d - self.controls @ self.d
        v = v - u * (u @ v) / (u @ u)
        adjusted = rescaled(u, self.controls, self.clusters)
        return u, v, adjusted, rescaled(v - self.both @ v, self.both, self.clusters)

    def drawn(self, beta0, redraws):
        """AR, K and r of the data, and of each draw that a function makes of the two errors."""
        u, v, *errors = self.residuals(beta0)
        *observed, D = statistics(*self.fit(u, v))
        mean = D * np.sqrt(max(0, 1 - len(D) / observed[2]))
        found = []
        for redraw in redraws:
            g, noise, cov = self.fit(*map(redraw, errors))
            found.append(statistics(g, mean + noise, cov)[:3])
        return observed, np.array(found)


def burg(series, order):
    """An autoregression's lag polynomial, from statsmodels."""
    from statsmodels.regression.linear_model import burg

    return np.append(1, -burg(series, order, demean=False)[0])
