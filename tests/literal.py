"""Slow versions of the tests, written straight from the papers with explicit inverses."""

import numpy as np
from scipy import integrate, linalg, optimize, stats


class Literal:
    def __init__(self, coef, cov, beta0):
        self.k = k = len(coef)
        self.r, self.cov, self.beta0 = np.asarray(coef).T.ravel(), np.asarray(cov), beta0
        B, second = np.kron([[1], [-beta0]], np.eye(k)), np.kron([[0], [1]], np.eye(k))
        W = np.linalg.inv(linalg.sqrtm(B.T @ self.cov @ B).real)
        self.S = W @ B.T @ self.r
        self.shift = self.cov @ B @ W
        self.C = W @ second.T @ self.shift
        self.D = W @ second.T @ self.r - self.C @ self.S
        self.var_D = W @ second.T @ self.cov @ second @ W - self.C @ self.C.T
        self.TT = self.D @ np.linalg.solve(self.var_D, self.D)
        self.AR = self.S @ self.S
        self.LM = (self.S @ self.D) ** 2 / (self.D @ self.D)

    def on_grid(self, S, points=1501):
        """LR and log IL for each row of S, with T fixed, on a fine even grid of angles."""
        r = self.r + (S - self.S) @ self.shift.T
        betas = np.tan((np.arange(points) + 0.5) / points * np.pi - np.pi / 2)
        least, total = np.full(len(S), np.inf), np.zeros(len(S))
        for beta in betas:
            B = np.kron([[1], [-beta]], np.eye(self.k))
            omega, moments = B.T @ self.cov @ B, r @ B
            ar = (moments @ np.linalg.inv(omega) * moments).sum(axis=1)
            weight = abs(beta - self.beta0) ** (self.k - 2) / np.sqrt(np.linalg.det(omega))
            least = np.minimum(least, ar)
            total += np.exp(-ar / 2) * weight * (1 + beta**2) * np.pi / points
        null = (S**2).sum(axis=1)
        return {"CLR": null - least, "CIL": null / 2 + np.log(total)}

    def conditional(self, draws):
        """{method: (statistic, p-value)} by counting the given draws of S."""
        values = self.on_grid(np.vstack([self.S, draws]))
        return {name: (v[0], (v[1:] >= v[0] - 1e-9).mean()) for name, v in values.items()}

    def max_regret(self, noncentrality, weights, alpha=0.05):
        """CLC D.3 by brute force: the maximum regret of each weight."""
        k, rng = self.k, np.random.default_rng(0)
        mean = self.D * np.sqrt(noncentrality / self.TT)
        normal = stats.norm.ppf(stats.qmc.Sobol(2 * k, seed=rng).random(2**15))
        D = mean + normal[:, :k] @ np.linalg.cholesky(self.var_D).T
        D /= np.linalg.norm(D, axis=1, keepdims=True)
        critical = np.array([combination_quantile(alpha, a, 1, k - 1) for a in weights])
        angles = np.linspace(0, np.pi, 4001)[1:-1]
        means = [np.linalg.solve(np.eye(k) / np.tan(t) - self.C, mean) for t in angles]
        power, last = [], np.zeros(k)
        for m in means:
            if np.linalg.norm(m) < 12 and np.linalg.norm(m - last) > 0.3:
                g, last = m + normal[:, k:], m
                K = (g * D).sum(axis=1) ** 2
                J = (g * g).sum(axis=1) - K
                power.append((K + np.outer(weights, J) > critical[:, None]).mean(axis=1))
        power = np.array(power)
        return (power.max(axis=1, keepdims=True) - power).max(axis=0)


def combination_tail(x, a, m, nu):
    """P(χ²(m) + a χ²(nu) > x) by adaptive quadrature over the first variable."""
    if a == 0:
        return stats.chi2.sf(x, m)

    def integrand(root):
        return stats.chi.pdf(root, m) * stats.chi2.sf((x - root**2) / a, nu)

    inner = integrate.quad(integrand, 0, x**0.5, epsabs=0, epsrel=1e-10, limit=200)[0]
    return inner + stats.chi2.sf(x, m)


def combination_quantile(alpha, a, m, nu):
    return optimize.brentq(lambda x: combination_tail(x, a, m, nu) - alpha, 1, 200, xtol=1e-4)
