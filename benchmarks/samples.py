"""Small samples with heteroskedastic errors and endogeneity 0.8, for the size studies."""

from dataclasses import dataclass

import numpy as np

ENDOGENEITY = 0.8


@dataclass(frozen=True)
class Kind:
    """A way of drawing rows: independent, in clusters, or as a time series."""

    name: str
    rows: int
    clusters: int = 0
    unequal: bool = False  # the largest cluster is seven times the smallest
    effects: bool = False
    persistence: float = 0.0
    maxlags: int | None = None
    panel: int = 1  # units per period, for Driscoll-Kraay

    def ids(self):
        sizes = np.linspace(1, 7 if self.unequal else 1, self.clusters)
        sizes = np.round(sizes * self.rows / sizes.sum()).astype(int)
        return np.repeat(np.arange(self.clusters), sizes)

    def normals(self, rng, columns):
        """Standard normal columns with this kind's dependence between rows."""
        if self.clusters:
            ids = self.ids()
            shared = rng.standard_normal((self.clusters, columns))[ids]
            return (shared + rng.standard_normal((len(ids), columns))) / 2**0.5
        draws = rng.standard_normal((self.rows, columns))
        if self.persistence:
            draws[1:] *= (1 - self.persistence**2) ** 0.5
            for t in range(1, self.rows):
                draws[t] += self.persistence * draws[t - 1]
        if self.panel > 1:
            draws = np.repeat(draws, self.panel, axis=0)
            draws = (draws + rng.standard_normal(draws.shape)) / 2**0.5
        return draws

    def options(self):
        if self.clusters:
            return {"groups": self.ids(), "absorb": self.ids() if self.effects else None}
        if self.panel > 1:
            time = np.repeat(np.arange(self.rows), self.panel)
            return {"cov_type": "hac-groupsum", "time": time, "maxlags": self.maxlags}
        return {"cov_type": "HAC", "maxlags": self.maxlags} if self.persistence else {}

    def draw(self, rng, k, strength):
        """The arguments of IVModel for one sample. The true β is 0.

        `strength` is n π'π, the concentration parameter that independent rows would have.
        """
        Z, errors, x = np.split(self.normals(rng, k + 3), [k, k + 2], axis=1)
        spread = np.sqrt((1 + Z[:, 0] ** 2) / 2)
        u = spread * errors[:, 0]
        v = ENDOGENEITY * u + (1 - ENDOGENEITY**2) ** 0.5 * spread * errors[:, 1]
        y2 = Z.sum(axis=1) * (strength / len(Z) / k) ** 0.5 + 0.5 * x[:, 0] + v
        return {"y1": 0.5 * x[:, 0] + u, "y2": y2, "X": x, "Z": Z, **self.options()}
