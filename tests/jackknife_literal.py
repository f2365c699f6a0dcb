"""The jackknife written out with n x n matrices. It shares no code with weakiv."""

import numpy as np
from scipy import linalg, stats


def hat(columns):
    lengths = np.linalg.norm(columns, axis=0)
    columns = columns[:, lengths > 0] / lengths[lengths > 0]
    if not columns.size:
        return np.zeros((len(columns),) * 2)
    basis = linalg.orth(columns, rcond=1e-10)
    return basis @ basis.T


class Literal:
    """A = P - M B M, where the blocks of B solve blockdiag(M B M) = blockdiag(P)."""

    def __init__(self, y, x, W, Z, clusters=None, weights=None):
        n = len(y)
        root = np.ones(n) if weights is None else np.sqrt(weights)
        self.y, self.x, self.W, self.Z = y * root, x * root, W * root[:, None], Z * root[:, None]
        clusters = np.arange(n) if clusters is None else np.asarray(clusters)
        self.members = (np.unique(clusters)[:, None] == clusters).astype(float)
        self.M = M = np.eye(n) - hat(self.W)
        self.P = hat(np.hstack([self.W, self.Z])) - hat(self.W)
        same = clusters[:, None] == clusters
        i, j = np.nonzero(same)
        B = np.zeros((n, n))
        B[i, j] = linalg.pinvh(M[np.ix_(i, i)] * M[np.ix_(j, j)], atol=1e-12) @ self.P[i, j]
        self.A = self.P - M @ B @ M
        values, vectors = np.linalg.eigh(M * same)
        vectors, values = vectors[:, values > 1e-8], values[values > 1e-8]
        self.star = (vectors / np.sqrt(values)) @ vectors.T @ M
        self.effective_instruments = np.square(self.A).sum()

    def L(self, a, b, c, d):
        first, second = (self.members @ (self.star @ u * (self.A @ v)) for u, v in ((a, b), (c, d)))
        return first @ second

    def T(self, a, b, c, d):
        first, second = (
            self.members @ (np.outer(self.star @ u, self.star @ v) * self.A) @ self.members.T
            for u, v in ((a, b), (c, d))
        )
        return (first * second).sum() - np.diag(first) @ np.diag(second)

    def variance(self, beta, method):
        e, x, L, T = self.y - beta * self.x, self.x, self.L, self.T
        usual = L(e, x, e, x) + T(e, x, x, e)
        other = L(e, x, e, x) + 2 * L(e, x, x, e) + L(x, e, x, e) - T(e, x, e, x) - T(e, x, x, e)
        return {"LM": usual, "LM-het": max(usual, other), "AR": 2 * T(e, e, e, e)}[method]

    def pvalue(self, beta, method):
        e, variance = self.y - beta * self.x, self.variance(beta, method)
        if variance <= 0:
            return 1.0
        if method != "AR":
            return 2 * stats.norm.sf(abs(e @ self.A @ self.x) / np.sqrt(variance))
        df = max(self.effective_instruments, 1)
        return stats.chi2.sf(df + e @ self.A @ e * np.sqrt(2 * df / variance), df)

    @property
    def f_tilde(self):
        return self.x @ self.A @ self.x / np.sqrt(2 * self.T(*[self.x] * 4))

    def jive(self):
        slope = self.x @ self.A @ self.x
        beta = self.y @ self.A @ self.x / slope
        variance = self.variance(beta, "LM")
        return beta, np.sqrt(variance) / abs(slope) if variance > 0 else np.nan

    def sandwich(self, matrix):
        """OLS with M, and 2SLS with P."""
        instrument = matrix @ self.x
        beta = instrument @ self.y / (instrument @ self.x)
        scores = self.members @ (instrument * (self.M @ (self.y - beta * self.x)))
        return beta, np.linalg.norm(scores) / abs(instrument @ self.x)

    def ujive(self):
        keep = np.diag(hat(np.hstack([self.W, self.Z]))) <= 1 - 1e-8
        y, x, W, Z = (part[keep] for part in (self.y, self.x, self.W, self.Z))
        H, identity = hat(np.hstack([W, Z])), np.eye(len(y))
        P = H - hat(W)
        instrument = (P - (np.diag(P) / (1 - np.diag(H)))[:, None] * (identity - H)) @ x
        beta = instrument @ y / (instrument @ x)
        errors = (identity - hat(W)) @ (y - beta * x)
        return beta, np.linalg.norm(errors * instrument) / abs(instrument @ x)

    def estimates(self):
        """Each estimator with its standard error."""
        found = {"OLS": self.sandwich(self.M), "2SLS": self.sandwich(self.P), "JIVE": self.jive()}
        independent = len(self.members) == len(self.y)
        return found | ({"UJIVE": self.ujive()} if independent else {})
