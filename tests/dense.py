"""A linear model written out with n x n matrices, for the tests of covariances and sign flips."""

import numpy as np
import pandas as pd
from scipy import linalg


def inverse_power(matrix, power):
    """A generalised inverse power of a positive semidefinite matrix."""
    values, vectors = np.linalg.eigh(matrix)
    return (vectors * np.where(values > 1e-9, np.maximum(values, 1e-9) ** -power, 0)) @ vectors.T


class Dense:
    """y, d and orthonormal Z are net of the controls; M removes those, and H adds Z to them."""

    def __init__(self, data, instruments=("z1", "z2", "z3"), effects=(), weights=None):
        root = np.sqrt(data[[weights]].to_numpy()) if weights else np.ones((len(data), 1))
        root = root / np.sqrt(np.mean(root**2))
        dummies = [pd.get_dummies(data[name], dtype=float) for name in effects]
        X = linalg.orth(np.column_stack([np.ones(len(data)), data.x1, data.x2, *dummies]) * root)
        self.M = np.eye(len(data)) - X @ X.T
        self.y, self.d = (self.M @ (data[["y", "d"]].to_numpy() * root)).T
        self.Z = np.linalg.qr(self.M @ (data[list(instruments)].to_numpy() * root))[0]
        self.H = X @ X.T + self.Z @ self.Z.T

    def residuals(self, beta0):
        return (self.y - beta0 * self.d) - self.H @ (self.y - beta0 * self.d)

    def _wald(self, beta0, omega):
        g = self.Z.T @ (self.y - beta0 * self.d)
        return g @ np.linalg.solve(omega, g)

    def ar(self, beta0, errors, ids):
        """With the scores Z_g' errors 1, for a block diagonal matrix of errors."""
        scores = (np.unique(ids)[:, None] == ids) @ (self.Z * errors.sum(axis=1, keepdims=True))
        return self._wald(beta0, scores.T @ scores)

    def kernel_ar(self, beta0, K):
        scores = self.Z * self.residuals(beta0)[:, None]
        return self._wald(beta0, scores.T @ K @ scores)

    def eta(self, ids):
        """Pustejovsky and Tipton's degrees of freedom, pair of clusters by pair."""
        rest, k = np.eye(len(ids)) - self.H, self.Z.shape[1]
        adjusted = inverse_power(rest * (ids[:, None] == ids), 0.5) @ self.Z
        p = np.array([rest @ (adjusted * (ids == g)[:, None]) for g in np.unique(ids)])
        p = p @ inverse_power(np.einsum("gni,gnj->ij", p, p), 0.5)
        C = np.einsum("gni,hnj->ghij", p, p, optimize=True)
        return k * (k + 1) / (np.einsum("ghij,ghji", C, C) + (np.einsum("ghii->gh", C) ** 2).sum())
