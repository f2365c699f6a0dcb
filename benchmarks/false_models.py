"""Size and power when effects differ across instruments, or the instruments have a direct effect.

python benchmarks/false_models.py {effects,size,direct,variants} [--reps 1000] [--inference auto]
                                  [--only WORD ...]

``variants`` reads mr_bmi_sbp.csv.xz from the folder that WEAKIV_DATA names. Rates are percentages
at the 5% level. The exit status is 1 if a size is above the target by over two standard errors.
"""

import argparse
import os
import sys
import warnings
import zlib
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import signal, special

import weakiv

TARGET = 7.5
#: Stands in for infinity: a set is unbounded when a test accepts it.
FAR = 1e8
#: Sign flips for each p-value. 5% of 399 + 1 is whole, so their count adds no error to the level.
FLIPS = 399
#: The same for the bootstrap, whose draws cost more.
DRAWS = 199


@dataclass(frozen=True)
class Lotteries:
    """Half of each site is offered a treatment, in groups of ``cluster`` people."""

    sites: int
    people: int
    spread: float  # the standard deviation of the sites' effects, whose mean is 0.5
    take_up: tuple[float, float] = (0.2, 0.7)
    cluster: int = 1
    skewed: bool = False

    def __str__(self):
        text = f"{self.sites} sites of {self.people:,}, spread {self.spread:g}"
        if self.take_up[1] < 0.5:
            text += ", low take-up"
        if self.cluster > 1:
            text += f", clusters of {self.cluster}"
        return text + (", lognormal" if self.skewed else "")

    def draw(self, rng):
        """A model, its 2SLS estimand, and roughly the standard error of 2SLS."""
        k, n = self.sites, self.sites * self.people
        site, group = np.arange(n) // self.people, np.arange(n) // self.cluster
        scores = special.ndtri((np.arange(k) + 0.5) / k)
        effects = 0.5 + self.spread * scores / scores.std()
        compliers = np.linspace(*self.take_up, k)[np.random.default_rng(k).permutation(k)]
        reluctance, luck = rng.standard_normal((2, n))
        if self.cluster > 1:
            luck = 0.9 * luck + 0.19**0.5 * rng.standard_normal(group[-1] + 1)[group]
        if self.skewed:
            luck = (np.exp(luck) - np.e**0.5) / (np.e * (np.e - 1)) ** 0.5
        treated = 1.0 * (special.ndtr(reluctance) < 0.1 + compliers[site] * (group % 2))
        outcome = effects[site] * treated - 0.5 * reluctance + 0.75**0.5 * luck
        dummies, groups = np.eye(k)[site], group if self.cluster > 1 else None
        offers = dummies * (group % 2)[:, None]
        model = weakiv.IVModel(outcome, treated, dummies[:, 1:], offers, groups=groups)
        weights = compliers**2
        variance = 4 * (1 + 0.14 * (self.cluster - 1)) / (self.people * weights.sum())
        return model, weights @ effects / weights.sum(), variance**0.5


LOW = (0.05, 0.15)
LOTTERIES = [
    Lotteries(5, 200, 0),
    Lotteries(5, 200, 0.5),
    Lotteries(5, 3200, 0.5),
    Lotteries(5, 200, 1),
    Lotteries(5, 400, 0, LOW),
    Lotteries(5, 400, 1, LOW),
    Lotteries(4, 200, 0, cluster=10),
    Lotteries(4, 200, 1, cluster=10),
    Lotteries(3, 60, 1, cluster=10),
    Lotteries(3, 100, 1, skewed=True),
    Lotteries(12, 30, 1),
    Lotteries(28, 24, 1),
    Lotteries(29, 24, 1),
    Lotteries(30, 24, 1),
]


@dataclass(frozen=True)
class Sample:
    """``units`` clusters of ``rows`` rows. The true coefficient is 0."""

    units: int
    rows: int
    k: int
    strength: float  # about the expected first-stage F, less 1
    kind: str = "plain"  # or "unequal", "skewed", "4 treated", "series", "panel"

    def __str__(self):
        size = f"{self.units} clusters" if self.rows > 1 else f"{self.units:,} rows"
        if self.kind in ("series", "panel"):
            size = f"{self.units} periods"
        kind = "" if self.kind == "plain" else f", {self.kind}"
        return f"{size}{kind}, k = {self.k}, F = {self.strength + 1:g}"

    def draw(self, rng):
        """The model as a function of the direct effect, and a reduced-form standard error."""
        sizes = np.full(self.units, self.rows)
        if self.kind == "unequal":
            sizes = np.ceil(self.rows * np.random.default_rng(0).lognormal(size=self.units))
        unit = np.repeat(np.arange(self.units), sizes.astype(int))
        common = rng.standard_normal((self.units, self.k + 3))
        if self.kind in ("series", "panel"):
            root = 0.8 if self.kind == "series" else 0.4
            common = signal.lfilter([(1 - root**2) ** 0.5], [1, -root], common, axis=0)
        noise = common[unit]
        if self.rows > 1:
            noise = (noise + rng.standard_normal(noise.shape)) / 2**0.5
        Z, (error, other, control) = noise[:, : self.k], noise[:, self.k :].T
        if self.kind == "skewed":
            error = (np.exp(error) - np.e**0.5) / (np.e * (np.e - 1)) ** 0.5
        if self.kind == "4 treated":
            Z = (unit[:, None] < 4) / (4 / self.units) ** 0.5
        error = error * np.sqrt((1 + Z[:, 0] ** 2) / 2)
        se = ((1 + (self.rows - 1) / 4) * (4 if self.kind == "series" else 1) / len(unit)) ** 0.5
        regressor = Z.sum(axis=1) * se * self.strength**0.5 + 0.8 * error + 0.6 * other
        options = {"groups": unit} if self.rows > 1 else {}
        if self.kind == "series":
            options = {"cov_type": "HAC"}
        if self.kind == "panel":
            options = {"cov_type": "hac-groupsum", "time": unit}
        return lambda direct: weakiv.IVModel(
            error + Z @ direct, regressor, control, Z, **options
        ), se


SAMPLES = [
    Sample(1000, 1, 1, 2),
    Sample(1000, 1, 3, 50),
    Sample(100, 1, 2, 2, "skewed"),
    Sample(20, 10, 1, 2),
    Sample(20, 10, 1, 50),
    Sample(20, 10, 3, 2),
    Sample(20, 10, 3, 50),
    Sample(20, 10, 1, 50, "unequal"),
    Sample(20, 10, 2, 2, "unequal"),
    Sample(8, 10, 1, 50),
    Sample(8, 10, 2, 50),
    Sample(30, 10, 1, 200, "4 treated"),
    Sample(200, 1, 1, 50, "series"),
    Sample(200, 1, 3, 2, "series"),
    Sample(40, 10, 1, 50, "panel"),
    Sample(40, 10, 2, 2, "panel"),
]
#: How many variants, the share of the data's first stage, and the direct effects' deviation.
VARIANTS = [(160, 1, 0.03), (160, 0.2, 0.03), (25, 0.3, 0.03), (10, 1, 0.03), (160, 0.2, 0)]


def generator(design):
    return np.random.default_rng(zlib.crc32(str(design).encode()))


def rejections(results, method, betas, seed):
    counts = {"wild": FLIPS, "bootstrap": DRAWS}
    options = {"draws": counts.get(results.inference), "rng": seed}
    return results.pvalue_curve(betas, method, **options).to_numpy()[:, 0] <= 0.05


def fits(design, reps, inference, chosen):
    """Each sample's results, test for effects that differ, estimand and standard error.

    ``chosen`` counts the inferences and tests.
    """
    rng = generator(design)
    for _ in range(reps):
        model, truth, se = design.draw(rng)
        results = model.fit(inference=inference)
        second = "LM-het" if results.inference == "jackknife" else "TLR"
        chosen[f"{results.inference}, {second}"] += 1
        yield results, second, truth, se


def effects(design, reps, inference):
    """The recommended test and the one for effects that differ, on the 2SLS estimand."""
    found, chosen = [], Counter()
    for rep, (results, second, truth, se) in enumerate(fits(design, reps, inference, chosen)):
        betas = [truth, truth - 2.5 * se, truth + 2.5 * se, FAR]
        found.append([rejections(results, m, betas, rep) for m in (results.recommended, second)])
    usual, (size, below, above, bounded) = 100 * np.mean(found, axis=0)
    return chosen, {
        "recommended: rejects": usual[0],
        "recommended: power": usual[1:3].mean(),
        "size": size,
        "power": (below + above) / 2,
        "unbounded": 100 - bounded,
    }


def size(design, reps, inference):
    """The size alone of the test for effects that differ, which is quicker."""
    found, chosen = [], Counter()
    for rep, (results, second, truth, _) in enumerate(fits(design, reps, inference, chosen)):
        found.append(rejections(results, second, [truth], rep))
    return chosen, {"size": 100 * np.mean(found)}


def direct(design, reps, inference):
    """A direct effect at a corner of its bounds, or from a prior, of 1 and 8 standard errors."""
    rng, found, chosen = generator(design), [], Counter()
    for rep in range(reps):
        (model, se), row = design.draw(rng), {}
        for times in (1, 8):
            width = times * se
            corner = np.full(design.k, width * (-1) ** rep)
            drawn = width * (1 + rng.standard_normal(design.k))
            bounded = model(corner).fit(inference=inference)
            averaged = model(drawn).fit(inference=inference)
            chosen[bounded.inference] += 1
            for name, results in (
                ("bounds", bounded.with_direct_effect(bounds=(-width, width))),
                ("prior", averaged.with_direct_effect(mean=width, sd=width)),
            ):
                reach = 2.5 * np.hypot(1.3, times) / design.strength**0.5
                size, far, *near = rejections(
                    results, results.recommended, [0, FAR, -reach, reach], rep
                )
                row[f"size: {name} of {times}"] = size
                if name == "prior" and times == 8:
                    row |= {"power: prior of 8": np.mean(near), "unbounded": not far}
        found.append(row)
    return chosen, (100 * pd.DataFrame(found).mean()).to_dict()


def variants(design, reps, inference):
    """Real variants' standard errors and first stages, with an effect of 0.3."""
    (k, share, tau), rng, found = design, generator(design), []
    data = pd.read_csv(Path(os.environ["WEAKIV_DATA"]) / "mr_bmi_sbp.csv.xz")[:k]
    se, first = data[["se.outcome", "se.exposure"]].to_numpy(), share * data["beta.exposure"]
    for _ in range(reps):
        mean = np.column_stack([0.3 * first + tau * rng.standard_normal(k), first])
        results = weakiv.from_reduced_form(rng.normal(mean, se), se=se)
        estimated = results.with_direct_effect(sd="estimate")
        size, power, bounded = rejections(estimated, "LM", [0.3, 0, FAR], 0)
        found.append([results.test(0.3, "LM").reject, size, power, not bounded])
    names = ["LM with no direct effect: rejects", "size", "power at 0", "unbounded"]
    return Counter(["summary data"]), dict(zip(names, 100 * np.mean(found, axis=0), strict=True))


def label(design):
    if isinstance(design, tuple):
        return "{} variants, first stage x {}, deviation {}".format(*design)
    return str(design)


def main():
    studies = {"effects": (effects, LOTTERIES), "direct": (direct, SAMPLES)}
    studies |= {"size": (size, LOTTERIES), "variants": (variants, VARIANTS)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=studies)
    parser.add_argument("--reps", type=int, default=1000)
    parser.add_argument("--inference", default="auto")
    parser.add_argument("--only", nargs="+", default=[""])
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", weakiv.WeakIVWarning)
    study, designs = studies[arguments.study]
    designs = [d for d in designs if any(word in label(d) for word in arguments.only)]
    worst = 0.0
    for design in designs:
        chosen, rates = study(design, arguments.reps, arguments.inference)
        if design is designs[0]:
            print("| design | inference | " + " | ".join(rates) + " |")
            print("|---|---|" + "--:|" * len(rates))
        sizes = [name for name in rates if name.startswith("size")]
        cells = [f"{rate:.{1 if name in sizes else 0}f}" for name, rate in rates.items()]
        print("| " + " | ".join([label(design), chosen.most_common(1)[0][0], *cells]) + " |")
        sys.stdout.flush()
        worst = max(worst, *(rates[name] for name in sizes))
    print(f"\nThe worst size is {worst:.1f}, and the target is {TARGET}.")
    return int(worst > TARGET + 2 * (TARGET * (100 - TARGET) / arguments.reps) ** 0.5)


if __name__ == "__main__":
    sys.exit(main())
