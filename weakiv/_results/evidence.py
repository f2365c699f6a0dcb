"""What a linear fit shows beside its tests: other estimators, the first stage and diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import pandas as pd

from weakiv._engines.pivotal import wald_tail
from weakiv._estimation import diagnostics as from_rows
from weakiv._numerics.chisq import TINY
from weakiv._reduced import estimators
from weakiv._reduced.estimators import TwoStage
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import Source
from weakiv._reduced.sphere import global_minimum
from weakiv._report import notes
from weakiv._report.values import Check, Estimate, Statistic, Strength
from weakiv._results.coefficient import settled
from weakiv._results.diagnostics import FirstStage, Regression, needs_refit, regression
from weakiv._results.facts import Facts

#: The rows of ``IVResults.diagnostics``, in order.
DIAGNOSTICS = (
    "Cragg-Donald F", "Kleibergen-Paap F", "Kleibergen-Paap LM", "Hansen J", "Minimum AR",
    "Endogeneity C", "Wu-Hausman F",
)  # fmt: skip
ESTIMATORS = ("OLS", "2SLS", "LIML", "Fuller", "CUE")
#: The statistics of a table that a fit computes from its rows.
FROM_ROWS = (
    *ESTIMATORS,
    "First stage",
    "Reduced form",
    *(name for name in DIAGNOSTICS if name != "Minimum AR"),
)


def _check(test: from_rows.Statistic) -> Check:
    if test.df is None:
        return Check(test.value, np.nan, np.nan)
    on_chi2_scale = test.value * (1 if test.denominator is None else test.df)
    pvalue = wald_tail(np.array(on_chi2_scale), test.df, test.denominator)
    return Check(test.value, test.df, max(float(pvalue), TINY))


def _rows(names: pd.Index | tuple[str, ...], values: pd.Series, bse: pd.Series) -> list[Estimate]:
    return [Estimate(*row) for row in zip(names, values, bse, strict=True)]


class Evidence:
    """The numbers behind the attributes of ``IVResults``, and behind its reports.

    ``facts`` is None after ``from_reduced_form``, and has no diagnostics in results that were
    stored before there were any. ``ivw`` adds the inverse-variance weighted estimator.
    """

    def __init__(
        self, source: Source, form: ReducedForm, table: TwoStage, facts: Facts | None, ivw: bool
    ) -> None:
        self.source, self.form, self.table, self.facts, self.ivw = source, form, table, facts, ivw
        self.names = table.names[-form.m :]
        self.stored = facts.diagnostics if facts else None
        rows = facts.outcome_factors if facts else None
        self.first_stage = FirstStage(form, self.names, rows, self.stored)

    @property
    def predates(self) -> bool:
        """Whether the fit had rows, but was stored without what has to be computed from them."""
        return self.facts is not None and self.stored is None

    @cached_property
    def estimates(self) -> pd.DataFrame:
        columns = {"2SLS": self.table.params[-self.form.m :]}
        if self.facts:
            k_class = estimators.k_class(*self.facts.outcome_factors, self.facts.df_first_stage)
            columns = k_class | columns
        columns["CUE"] = estimators.continuously_updated(self.form)
        if self.ivw:
            columns["IVW"] = np.array(estimators.inverse_variance_weighted(self.form)[:1])
        return pd.DataFrame(columns, self.names)

    @cached_property
    def errors(self) -> pd.DataFrame:
        if self.predates:
            raise needs_refit("estimates_bse")
        columns = {"2SLS": np.sqrt(np.maximum(np.diag(self.table.cov)[-self.form.m :], 0))}
        if self.stored:
            columns |= self.stored.errors
        else:
            columns["CUE"] = np.array([estimators.cue_error(self.form, self.estimates.CUE.iloc[0])])
        if self.ivw:
            columns["IVW"] = np.array(estimators.inverse_variance_weighted(self.form)[1:])
        return pd.DataFrame(columns, self.names)[self.estimates.columns]

    def estimator(self, name: str) -> list[Estimate]:
        """One column of ``estimates``, with its standard errors."""
        return _rows(self.names, self.estimates[name], self.errors[name])

    def reduced_form(self, outcome: str) -> Regression:
        if self.predates:
            raise needs_refit("reduced_form")
        instruments, params, errors = regression(self.form, self.stored)
        return Regression(outcome, instruments, params[:, 0], errors[:, 0])

    @cached_property
    def overidentification(self) -> dict[str, Check]:
        """Hansen's J where there were rows, and the least AR against AR's own reference."""
        setting, hansen = self.source.setting, self.stored.hansen if self.stored else None
        checks = {"Hansen J": _check(hansen)} if hansen else {}
        if setting.k > setting.m and not setting.scarce:
            least = global_minimum(settled(self.source))[0]
            pvalue = wald_tail(np.array(least * setting.scale), setting.k, setting.df)
            checks["Minimum AR"] = Check(least, setting.k, max(float(pvalue), TINY))
        return checks

    @property
    def checks(self) -> dict[str, Check]:
        tests = self.stored.tests if self.stored else {}
        found = {name: _check(test) for name, test in tests.items()} | self.overidentification
        return {name: found[name] for name in DIAGNOSTICS if name in found}

    def strength(self) -> Strength:
        """The first stage as a summary shows it."""
        first, several = self.first_stage, self.form.m > 1
        columns = {"F": first.f_statistic}
        if self.facts is None and self.form.k > 1:  # the effective F would depend on their scale
            return Strength({"F": [first.f_statistic]})
        name, value = "generalised F" if several else "effective F", first.generalised_f
        if several:
            columns["conditional F"] = first.conditional_f
        critical = first.critical_value()
        columns |= {name: value, "critical value": critical}
        if self.facts and not several:
            columns["partial R2"] = first.partial_r2
        listed = {heading: np.atleast_1d(values).tolist() for heading, values in columns.items()}
        return Strength(listed, value > critical, notes.verdict(name, value > critical))

    def statistics(self) -> dict[str, Callable[[], Statistic]]:
        """What a table can show. None of it is computed until it is called for."""
        first = self.first_stage

        def by_regressor(name: str) -> Statistic:
            value = getattr(first, name)
            return value.to_dict() if isinstance(value, pd.Series) else value

        offered: dict[str, Callable[[], Statistic]] = {"F": partial(by_regressor, "f_statistic")}
        if self.form.m > 1:
            offered["Conditional F"] = partial(by_regressor, "conditional_f")
        offered["Generalised F" if self.form.m > 1 else "Effective F"] = lambda: first.generalised_f
        offered["Critical value"] = first.critical_value
        if self.facts:
            offered["Partial R2"] = partial(by_regressor, "partial_r2")
        for name in DIAGNOSTICS if self.stored else ["Minimum AR"]:
            offered[name] = partial(self._one_check, name)
        if self.predates:
            return offered
        names = list(ESTIMATORS) if self.facts else ["2SLS", "CUE"]
        offered |= {name: partial(self.estimator, name) for name in names + ["IVW"] * self.ivw}
        offered["First stage"] = partial(self._instruments, slice(1, None))
        offered["Reduced form"] = partial(self._instruments, slice(1))
        return offered

    def _one_check(self, name: str) -> Statistic:
        checks = self.overidentification if name in ("Hansen J", "Minimum AR") else self.checks
        return checks.get(name, "")

    def _instruments(self, columns: slice) -> list[Estimate]:
        instruments, params, errors = regression(self.form, self.stored)
        equations = (None, *(self.names if self.form.m > 1 else [None]))
        return [
            Estimate(name, params[i, j], errors[i, j], equations[j])
            for j in range(len(equations))[columns]
            for i, name in enumerate(instruments)
        ]
