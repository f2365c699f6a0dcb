"""What the summary of a linear IV model says."""

from __future__ import annotations

from typing import Any

from scipy import special

from weakiv._engines.registry import ENGINES
from weakiv._errors import listing
from weakiv._reduced.nulls import read_draws
from weakiv._reduced.wild import Wild
from weakiv._report.layout import Cell, Grid
from weakiv._report.text import number, percent, probability
from weakiv._results.summary import Summary, TestTables

_SIX = ("AR", "LM", "CQLR", "CLR", "CIL", "PI")


def summarise(results: Any, beta0: Any, alpha: float, methods: Any, options: dict) -> Summary:
    """Build the summary of an ``IVResults``."""
    setting, wild = results._setting, isinstance(results._source, Wild)
    if methods is None:
        methods = [name for name in _SIX if ENGINES[name].applies(setting)]
    tests = TestTables(results, beta0, alpha, options)
    grids = [_sample(results, options), _two_stage(results, alpha)]
    grids += tests.grids(methods, None if wild else "AR")
    notes = tests.notes()
    if setting.k == setting.m:
        notes.append("With as many instruments as regressors, the two-sided tests are all AR.")
    if setting.m == 1:
        strength, verdict = _strength(results)
        grids.insert(2, strength)
        notes += verdict + _robustness(results, tests, alpha)
    elif wild:
        notes.append("For one coefficient at a time, fit with inference='null-imposed'.")
    smallest = max((test.smallest_pvalue or 0.0 for test in tests.tests), default=0.0)
    if smallest:
        notes.append(
            f"The smallest p-value that the sign flips allow is {number(smallest, 2)}"
            + (", so they cannot reject at this level." if smallest > alpha else ".")
        )
    return Summary("Weak-instrument-robust inference", grids, notes + _caveats(results))


def _sample(results: Any, options: dict) -> Grid:
    facts, setting = results._facts, results._setting
    rows = [["Outcome:", results.model.endog_names], ["Endogenous:", ", ".join(results._names)]]
    if facts is None:
        return Grid(
            None, [*rows, ["Instruments:", str(setting.k)], ["Covariance:", "as given"]], "ll"
        )
    lost = [f"{facts.missing:,} dropped for missing values"] * bool(facts.missing)
    lost += [f"{facts.zero_weights:,} dropped for zero weight"] * bool(facts.zero_weights)
    rows += [
        ["Instruments:", str(setting.k)],
        ["Controls:", str(facts.controls)],
        ["Observations:", f"{facts.nobs:,}" + (f" ({'; '.join(lost)})" if lost else "")],
    ]
    if facts.effects:
        effects = ", ".join(f"{name} ({levels:,} levels)" for name, levels in facts.effects)
        rows.append(["Absorbed:", f"{effects}; {facts.singletons:,} singleton(s) kept"])
    if facts.weights is not None:
        rows.append(["Weights:", facts.weights])
    rows.append(["Covariance:", facts.covariance])
    inference, source = facts.inference, results._source
    if isinstance(source, Wild):
        sums, exhaustive = source.flipped(read_draws(options["draws"], options["rng"]))
        patterns = f"all {len(sums) + 1:,}" if exhaustive else f"{len(sums):,} random"
        inference += f", {patterns} sign patterns of {len(source.scores):,} {source.unit}"
    elif setting.df is not None:
        inference += f", with AR/{setting.k} referred to F({setting.k}, {setting.df})"
    return Grid(None, [*rows, ["Inference:", inference]], "ll")


def _two_stage(results: Any, alpha: float) -> Grid:
    letter, several = "t" if results.use_t else "z", len(results._names) > 1
    header = ["2SLS", "coef", "std err", letter, f"P>|{letter}|", f"{percent(1 - alpha)} interval"]
    rows: list[list[Cell]] = []
    for at, name in enumerate(results._names, -len(results._names)):
        if not results.bse.iloc[at] > 0:
            rows.append([name, *["n/a"] * 5])
            continue
        rows.append(
            [
                name,
                number(results.params.iloc[at]),
                number(results.bse.iloc[at]),
                f"{results.tvalues.iloc[at]:.2f}",
                probability(results.pvalues.iloc[at]),
                results.conf_set("Wald", alpha, param=name),
            ]
        )
    if several:
        header.append("cond. F")
        for row, value in zip(rows, results.first_stage.conditional_f, strict=True):
            row.append(f"{value:.2f}")
    return Grid(header, rows, "lrrrrl" + "r" * several)


def _strength(results: Any) -> tuple[Grid, list[str]]:
    first = results.first_stage
    header, row = ["First stage", "F"], [results._names[0], f"{first.f_statistic:.2f}"]
    if results._facts is None:
        return Grid(header, [row], "lr"), []
    critical = first.critical_value()
    header += ["effective F", "critical value", "partial R2"]
    row += [f"{first.effective_f:.2f}", f"{critical:.2f}", number(first.partial_r2, 3)]
    if first.effective_f > critical:
        verdict = "above its 5% critical value: the bias of 2SLS is under 10% of its worst case."
    else:
        verdict = (
            "below its 5% critical value for 10% bias: the instruments may be weak, so report a "
            "robust set and not the 2SLS interval."
        )
    return Grid(header, [row], "lrrrr"), [f"The effective F is {verdict}"]


def _robustness(results: Any, tests: TestTables, alpha: float) -> list[str]:
    notes: list[str] = []
    setting, form = results._setting, results._source.form
    if setting.k == 1:
        return notes
    if {"LM", "K", "CQLR"} & set(tests.sets) and results.score_diagnostic(
        tests.values[0]
    ).mixed_signs:
        notes.append(
            "The score diagnostic has mixed signs at this null: LM and CQLR can lose all power "
            "for some first stages, while AR, CLR, CIL and PI do not."
        )
    explained = any(found.is_empty for found in tests.sets.values())
    if setting.regular and not explained and special.chdtrc(setting.k, form.minimum[0]) < alpha:
        notes.append("AR rejects every value, so the overidentifying restrictions are in doubt.")
    return notes


def _caveats(results: Any) -> list[str]:
    facts, notes = results._facts, []
    if facts is None:
        return ["The 2SLS row takes the instruments as orthonormal. The robust tests need not."]
    if facts.dropped:
        notes.append(f"Dropped as collinear: {listing(facts.dropped)}.")
    if facts.reference_levels:
        notes.append(f"{facts.reference_levels:,} redundant dummies serve as reference levels.")
    if facts.repaired:
        notes.append("The two-way covariance was not positive definite, and was repaired.")
    return notes + ([facts.small_sample] if facts.small_sample else [])
