"""What the summary of each kind of model says."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from math import isnan

from weakiv._errors import counted
from weakiv._report import notes
from weakiv._report.layout import Cell, Grid
from weakiv._report.summary import Summary
from weakiv._report.values import (
    CoefficientTable,
    DiagnosticRow,
    FirstStageTable,
    Fit,
    TestRow,
    Tests,
)
from weakiv._text import joined, number, percent, probability, statistic

#: The diagnostics that a summary shows, with what each one needs.
_OVERIDENTIFICATION = {"Hansen J": "strong instruments", "Minimum AR": "weak ones too"}


def linear_summary(
    fit: Fit, strength: FirstStageTable, tests: Tests, remarks: Sequence[str]
) -> Summary:
    """The summary of a linear model. ``remarks`` are its inference's own notes."""
    grids = [
        described(_about(fit)),
        *(_estimates(headline, tests.alpha) for headline in fit.headlines),
        _first_stage(fit.regressors, strength),
        *_test_grids(tests),
        *_overidentification(fit.checks),
    ]
    sample, rejected = fit.sample, _rejection(fit, strength, tests)
    alerts = list(filter(None, [rejected, sample.small_sample if sample else None]))
    weak = strength.strong is False and not rejected and not notes.cannot_reject(tests)
    text = notes.test_notes(tests, weak)
    if sample is not None and sample.choice:
        text.append(sample.choice)
    # A strong first stage does not mend a rejected model, and a small sample inflates the F.
    if strength.verdict and not (alerts if strength.strong else rejected):
        text.append(strength.verdict)
    text += [*remarks, *(notes.sample_notes(sample) if sample else [])]
    return Summary("Weak-instrument-robust inference", grids, list(dict.fromkeys(text)), alerts)


def nonlinear_summary(
    about: Mapping[str, str],
    estimates: Mapping[str, float],
    bounds: Sequence[Sequence[float]],
    on_a_bound: bool,
    tests: Tests,
) -> Summary:
    """The summary of a GMM or minimum-distance model."""
    rows = [
        [name, number(value), f"[{low:g}, {high:g}]"]
        for (name, value), (low, high) in zip(estimates.items(), bounds, strict=True)
    ]
    grids = [described(about), Grid(["Parameter", "CUE", "bounds"], rows, "lrl")]
    text = notes.test_notes(tests) + ["The CUE is on a bound."] * on_a_bound
    empty = _empty(tests)
    alerts = [notes.rejection(f"{empty} at every value within the bounds")] if empty else []
    return Summary("Weak-identification-robust inference", grids + _test_grids(tests), text, alerts)


def described(about: Mapping[str, str]) -> Grid:
    """The lines that open a summary."""
    return Grid(None, [[f"{key}:", value] for key, value in about.items()], "ll")


def _empty(tests: Tests) -> str:
    """The tests whose sets are empty."""
    labels = list(dict.fromkeys(found.method for found in tests.sets if not found.intervals))
    return joined(labels) if labels else ""


def _rejection(fit: Fit, strength: FirstStageTable, tests: Tests) -> str | None:
    """What to say first if the model is rejected, with any reason to doubt the rejection."""
    pvalues, empty = notes.rejections(fit.checks, tests.alpha), _empty(tests)
    if not pvalues and not empty:
        return None
    by = notes.rejected_by(pvalues) if pvalues else f"{empty} at every value of the coefficient"
    # Fits are resampled, or warned about, exactly where a χ² cannot be taken at its word.
    sample = fit.sample
    if sample is not None and (sample.small_sample or (fit.inference.resampled and not empty)):
        by += ", although such tests may over-reject in this sample"
    elif not empty and "Minimum AR" not in pvalues and strength.strong is False:
        by += ", although that test needs a stronger first stage"
    return notes.rejection(by)


def _about(fit: Fit) -> dict[str, str]:
    about = {
        "Outcome": fit.outcome,
        "Endogenous": ", ".join(fit.regressors),
        "Instruments": f"{fit.instruments:,}",
    }
    sample = fit.sample
    if sample is None:
        return about | {"Covariance": "as given"}
    lost = [f"{sample.missing:,} dropped for missing values"] * bool(sample.missing)
    lost += [f"{sample.zero_weights:,} dropped for zero weight"] * bool(sample.zero_weights)
    about["Controls"] = f"{sample.controls:,}"
    about["Observations"] = f"{sample.nobs:,}" + (f" ({'; '.join(lost)})" if lost else "")
    if sample.effects:
        effects = ", ".join(f"{name} ({counted(n, 'level')})" for name, n in sample.effects)
        kept = f"; {counted(sample.singletons, 'singleton')} kept" if sample.singletons else ""
        about["Absorbed"] = effects + kept
    if sample.weights is not None:
        about["Weights"] = sample.weights
    inference = ", ".join(filter(None, [fit.inference.name, fit.inference.details]))
    return about | {"Covariance": sample.covariance, "Inference": inference}


def _estimates(headline: CoefficientTable, alpha: float) -> Grid:
    letter = "t" if headline.use_t else "z"
    header = ["coef", "std err", letter, f"P>|{letter}|", f"{percent(1 - alpha)} interval"]
    rows: list[list[Cell]] = []
    parts = zip(headline.estimates, headline.pvalues, headline.intervals, strict=True)
    for estimate, pvalue, interval in parts:
        rows.append([estimate.name, number(estimate.value)])
        if interval is None:
            rows[-1] += ["n/a"] * 4
        else:
            ratio = statistic(estimate.value / estimate.error)
            rows[-1] += [number(estimate.error), ratio, probability(pvalue), interval]
    return Grid([headline.estimator, *header], rows, "lrrrrl")


def _first_stage(regressors: Sequence[str], strength: FirstStageTable) -> Grid:
    columns = [
        [number(value, 3) if "R2" in heading else statistic(value) for value in values]
        for heading, values in strength.columns.items()
    ]
    rows = [list(row) for row in zip_longest(regressors, *columns, fillvalue="")]
    return Grid(["First stage", *strength.columns], rows, "l" + "r" * len(columns))


def _cells(row: TestRow, with_set: bool) -> list[Cell]:
    label, test = row.label + " *" * row.starred, row.test
    if test is None:
        return [label, *["n/a"] * (2 + with_set)]
    pvalue = "none" if test.pvalue is None else probability(test.pvalue)
    value = f"{test.statistic:.3f}" if abs(test.statistic) < 1e7 else number(test.statistic)
    return [label, value, pvalue, *[row.accepted or "n/a"] * with_set]


def _test_grids(tests: Tests) -> list[Grid]:
    """The tests of all the coefficients, and then those of one coefficient of several."""
    nulls = {name: f"{name} = {value:.10g}" for name, value in tests.null.items()}
    header = ["statistic", "p-value", f"{percent(1 - tests.alpha)} confidence set"]
    grids = []
    if tests.joint:
        alone = len(nulls) == 1
        title = f"{'Test' if alone else 'Joint test'} of {', '.join(nulls.values())}"
        rows = [_cells(row, alone) for row in tests.joint]
        grids.append(Grid([title, *header[: 2 + alone]], rows, "lrrl"[: 3 + alone]))
    if tests.single:
        rows = [
            ["" if j else nulls[name], *_cells(row, True)]
            for name, listed in tests.single.items()
            for j, row in enumerate(listed)
        ]
        grids.append(Grid(["Test of", "method", *header], rows, "llrrl"))
    return grids


def _overidentification(checks: Mapping[str, DiagnosticRow]) -> list[Grid]:
    rows = [
        [name, f"{check.statistic:.3f}", f"{check.df:g}", probability(check.pvalue), needs]
        for name, needs in _OVERIDENTIFICATION.items()
        if (check := checks.get(name)) is not None and not isnan(check.pvalue)
    ]
    header = ["Overidentification", "statistic", "df", "p-value", "valid with"]
    return [Grid(header, rows, "lrrrl")] if rows else []
