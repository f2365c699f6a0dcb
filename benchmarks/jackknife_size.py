"""Size and power of the jackknife in judge designs, through the public API.

python benchmarks/jackknife_size.py {size,heterogeneous,clusters,compare} [--reps 1000]
"""

import argparse
import warnings
import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

import weakiv

#: Pairs of the population's F-tilde and the correlation between the two errors.
SETTINGS = [(0, 0.9), (2.5, 0.5), (10, 0.5)]
#: 5% of 199 + 1 is whole, so the count of draws adds no error to the level.
FLIPS = 199


@dataclass(frozen=True)
class Design:
    """Each judge hears ``cases`` clusters of ``rows`` rows; ``crossed`` clusters mix judges."""

    judges: int
    cases: int
    rows: int = 1
    effects: int = 0
    crossed: bool = False
    unequal: bool = False
    skewed: bool = False
    binary: bool = False
    spread: float = 0.0  # the standard deviation of the effect across judges

    def __str__(self):
        text = f"{self.judges} judges x {self.cases}"
        if self.crossed:
            text = f"{self.judges} judges across {self.cases}"
        text += f" clusters of {self.rows}" * (self.rows > 1)
        text += f", {self.effects} effects" * bool(self.effects)
        extras = {"unequal": "unequal caseloads", "skewed": "lognormal errors", "binary": "binary"}
        return text + "".join(f", {word}" for key, word in extras.items() if getattr(self, key))

    def models(self, strength, endogeneity, reps):
        """Samples in which the coefficient, or its weighted average, is 0."""
        rng = np.random.default_rng(zlib.crc32(f"{self} {strength} {endogeneity}".encode()))
        units = self.cases * (1 if self.crossed else self.judges)
        cluster, n = np.repeat(np.arange(units), self.rows), units * self.rows
        judge = rng.permutation(n) % self.judges if self.crossed else cluster % self.judges
        if self.unequal:
            loads = rng.lognormal(size=self.judges)
            judge[self.judges :] = rng.choice(self.judges, n - self.judges, p=loads / loads.sum())
        cell = rng.integers(max(self.effects, 1), size=n)
        scale = rng.uniform(0.5, 1.5, self.judges)[judge]
        leniency = rng.standard_normal(self.judges)[judge]
        shift = rng.standard_normal(self.judges)[judge]

        def within(values):
            return values - pd.Series(values).groupby(cell).transform("mean").to_numpy()

        leniency -= leniency.mean()
        noise = 1 if self.crossed else (1 + self.rows) / 2
        size = strength * np.sqrt(2 * self.judges - 2) * noise / np.square(within(leniency)).sum()
        leniency *= np.sqrt(size)
        effect = self.spread * shift
        if self.spread:
            effect -= within(leniency) @ (effect * leniency) / (within(leniency) @ leniency)

        def error():
            own = rng.standard_normal(n)
            if self.skewed:
                own = (np.exp(own) - np.exp(0.5)) / np.sqrt(np.e * (np.e - 1))
            shared = rng.standard_normal(units)[cluster] if self.rows > 1 else own
            return (own + shared) / np.sqrt(2) if self.rows > 1 else own

        labels = pd.DataFrame({"judge": pd.Categorical(judge), "cell": cell, "cluster": cluster})
        options = {"groups": "cluster"} if self.rows > 1 else {}
        options |= {"absorb": "cell"} if self.effects else {}
        for _ in range(reps):
            v = error()
            u = scale * (endogeneity * v + np.sqrt(1 - endogeneity**2) * error())
            x = 2.0 * (1.25 * leniency + v > 0.5) if self.binary else leniency + scale * v
            data = labels.assign(x=x, y=u + effect * leniency)
            yield weakiv.IVModel(["y"], ["x"], None, ["judge"], data, **options)


SIZE = [
    Design(50, 10),
    Design(50, 40),
    Design(5, 100),
    Design(50, 10, unequal=True),
    Design(50, 10, skewed=True),
    Design(50, 10, binary=True),
    Design(100, 8, effects=200),
    Design(50, 3, 4),
    Design(50, 3, 4, effects=100),
    Design(20, 30, 8, crossed=True),
]
HETEROGENEOUS = [Design(50, 20, spread=1), Design(100, 8, effects=200, spread=1)]
CLUSTERS = [Design(20, g, 24, crossed=True) for g in (4, 6, 10, 20)]
CLUSTERS += [Design(3, 6, 24, crossed=True), Design(5, 2, 4), Design(10, 2, 4)]
COMPARE = [Design(6, 5), Design(11, 5), Design(11, 10), Design(21, 5), Design(21, 10)]
COMPARE += [Design(21, 40), Design(51, 10), Design(11, 20, effects=60), Design(31, 8, effects=60)]
COMPARE += [Design(11, 3, 4), Design(21, 3, 4), Design(21, 10, 4), Design(21, 30, 8, crossed=True)]
COMPARE += [Design(21, 40, spread=1)]


def row(design, cells):
    return f"| {design}{', heterogeneous' * bool(design.spread)} | {' | '.join(cells)} |"


def percent(pvalues):
    return 100 * (np.asarray(pvalues) <= 0.05).mean(axis=0)


def size(designs, settings, reps):
    """The percent rejected over all settings and, in brackets, in the worst of them."""
    methods = ["AR", "LM", "LM-het", "Wald"]
    print(f"| design | {' | '.join(methods)} |\n{'|---' * 5}|")
    for design in designs:
        rates = []
        for setting in settings:
            fits = (model.fit(inference="jackknife") for model in design.models(*setting, reps))
            rates.append(percent([true_null(results, methods) for results in fits]))
        cells = [f"{column.mean():.1f} ({column.max():.1f})" for column in np.transpose(rates)]
        print(row(design, cells), flush=True)


def true_null(results, methods):
    # The Wald test does not exist when its variance is negative, and then rejects nothing.
    return [
        results.test(0, m).pvalue if m != "Wald" or results.bse.iloc[0] > 0 else 1 for m in methods
    ]


def compare(designs, reps):
    """Size / power of the jackknife's and the sign flips' recommended tests, at an F-tilde of 4."""
    print("| design | jackknife | wild |\n|---|---|---|")
    for design in designs:
        reach = 3.25 / np.sqrt(4 * np.sqrt(2 * design.judges - 2))  # for a power near a half
        found = {"jackknife": [], "wild": []}
        for rep, model in enumerate(design.models(4, 0.7, reps)):
            for inference, pvalues in found.items():
                options = {"draws": FLIPS, "rng": rep} if inference == "wild" else {}
                results = model.fit(inference=inference)
                curve = results.pvalue_curve([0, -reach, reach], results.recommended, **options)
                pvalues.append(curve[results.recommended])
        cells = [f"{s:.1f} / {(a + b) / 2:.0f}" for s, a, b in map(percent, found.values())]
        print(row(design, cells), flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["size", "heterogeneous", "clusters", "compare"])
    parser.add_argument("--reps", type=int, default=1000)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    if arguments.study == "compare":
        compare(COMPARE, arguments.reps)
    elif arguments.study == "heterogeneous":
        size(HETEROGENEOUS, SETTINGS[1:], arguments.reps)
    else:
        size(SIZE if arguments.study == "size" else CLUSTERS, SETTINGS, arguments.reps)
