"""A seeded generator of reduced forms that break grids and optimisers."""

import numpy as np

KINDS = ("near-singular", "rotated", "perturbed", "ill-conditioned", "irrelevant", "strong")


def hard_case(kind, k, seed):
    """Return (coef, cov, beta0)."""
    rng = np.random.default_rng([KINDS.index(kind), k, seed])
    mu = np.sqrt(2 * k) * np.eye(k)[0]
    if kind in KINDS[:3]:
        same, reverse = np.eye(k), 100 * np.eye(k)[::-1]
        cov = np.block([[same, reverse], [reverse, (1e4 + 1e-6) * same]])
        if kind == "perturbed":
            noise = rng.normal(0, 0.1**0.5, (2 * k, 2 * k))
            cov += noise @ noise.T
        if kind == "rotated":  # no zeros are left to make the arithmetic exact
            turn = np.kron(np.eye(2), np.linalg.qr(rng.standard_normal((k, k)))[0])
            cov = turn @ cov @ turn.T
    else:
        axes = np.linalg.qr(rng.standard_normal((2 * k, 2 * k)))[0]
        values = np.geomspace(*((1e-4, 1e2) if kind == "ill-conditioned" else (0.2, 5)), 2 * k)
        cov = axes * values @ axes.T
        mu = rng.standard_normal(k) * {"irrelevant": 0, "strong": 1e4 / k**0.5}.get(kind, 1.5)
    cov = (cov + cov.T) / 2
    step = 1 / max(np.linalg.norm(mu), 1)
    beta = rng.uniform(-3, 3) * step
    r = np.kron([beta, 1], mu) + np.linalg.cholesky(cov) @ rng.standard_normal(2 * k)
    beta0 = [0.0, beta + rng.normal() * step][seed % 2]
    return r.reshape(2, k).T, cov, float(beta0)
