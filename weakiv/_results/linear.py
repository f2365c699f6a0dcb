"""What every fitted linear model offers, whatever its estimator and its tests."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np
import pandas as pd

from weakiv._checks import check_share
from weakiv._engines.ar_lm import wald_quantile, wald_tail
from weakiv._errors import WeakIVError, counted
from weakiv._inference.base import Inference
from weakiv._inference.request import Method, Request
from weakiv._inversion.procedure import Combination, Procedure
from weakiv._progress import task
from weakiv._reduced.nulls import Setting, read_draws
from weakiv._report import notes
from weakiv._report.values import (
    CoefficientTable,
    Column,
    Estimate,
    Fit,
    TableStatistic,
)
from weakiv._results.arguments import Methods, Null, Options
from weakiv._results.reported import ReportedResults
from weakiv._storage import files
from weakiv._storage.state import Stored
from weakiv._types import MethodName, Nuisance, Seed
from weakiv._values.outcomes import ConfidenceSet
from weakiv._values.spelling import method_or_methods

if TYPE_CHECKING:
    from weakiv._report.summary import Summary


class Named(Protocol):
    """A model, or the names that are left of one."""

    @property
    def endog_names(self) -> str: ...

    @property
    def exog_names(self) -> list[str]: ...


class LinearResults(ReportedResults, Stored):
    """The table of estimates, the tests and the reports. The inference supplies every number."""

    def __init__(self, model: Named, inference: Inference) -> None:
        self._model, self._inference = model, inference
        self._table, self._info, self._names = inference.table, inference.info, inference.names

    @property
    def model(self) -> Named:
        """The model that was fitted. Loaded results have only its names."""
        # Results hold a copy without the caller's frame, which knows the original while that lives.
        original = getattr(self._model, "_original", None)
        return self._model if original is None else original

    @model.setter
    def model(self, model: Named) -> None:
        self._model = model

    @property
    def recommended(self) -> MethodName:
        """The name of the test to report."""
        return self._inference.recommended

    @property
    def _setting(self) -> Setting:
        return self._inference.setting

    @property
    def _default_method(self) -> MethodName:
        return self._inference.default_method

    def _look_up(self, method: Method) -> Method:
        return self._inference.look_up(method)

    def _identity(self, request: Request) -> object:
        return self._inference.identity(request)

    def _procedure(self, request: Request) -> Procedure:
        return self._inference.procedure(request)

    def _plot_range(self, target: Combination) -> tuple[float, float]:
        return self._inference.plot_range(target)

    def _subvector_methods(self, asked: Methods | None, options: Options) -> Sequence[Method]:
        """The tests of one coefficient of several that a summary shows."""
        offered = self._inference.subvector_methods(options["nuisance"].lower())
        if asked is None:
            return [name for name in offered if name in ("AR", self.recommended, "LM", "CQLR")]
        requests = self._requests(asked, None, options).values()
        return [r.method for r in requests if r.label in (*offered, "Wald")] or [self.recommended]

    def _descriptions(self) -> dict[str, Callable[[], TableStatistic]]:
        """The rows of a table that describe any fit, by their names in ``stats``."""
        info, k = self._info, self._setting.k
        offered: dict[str, Callable[[], TableStatistic]] = {
            "Instruments": lambda: f"{k:,}" if k else ""
        }
        if info is None:
            return offered
        return offered | {
            "Absorbed": lambda: tuple(name for name, _ in info.effects),
            "Covariance": lambda: info.cov_type,
            "Inference": lambda: "" if info.inference == "asymptotic" else info.inference,
        }

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the results to a file that ``weakiv.load`` opens, in this or any later release.

        The file holds plain arrays and JSON. It replaces any old file only once it is complete.

        Parameters
        ----------
        path : str or path-like
        """
        files.write(self, path)

    @property
    def inference(self) -> str:
        """The inference in use. After ``fit(inference="auto")`` it is the one that was chosen."""
        return self._inference.name

    @property
    def nobs(self) -> int | None:
        """The number of rows used; None after ``from_reduced_form``."""
        return self._info.nobs if self._info else None

    @property
    def df_resid(self) -> int | None:
        """Rows less the parameters of the structural equation."""
        return self._info.df_resid if self._info else None

    @property
    def cov_type(self) -> str | None:
        """The covariance, by its canonical name."""
        return self._info.cov_type if self._info else None

    @property
    def _df(self) -> int | None:
        return self._info.df_inference if self._info else None

    @property
    def use_t(self) -> bool:
        """Whether the table of estimates uses the t distribution."""
        return self._df is not None

    @property
    def params(self) -> pd.Series:
        """2SLS estimates: the intercept, the controls, then the endogenous regressors."""
        return pd.Series(self._table.params, self._table.names, copy=True)

    def cov_params(self) -> pd.DataFrame:
        """The covariance of ``params``."""
        return pd.DataFrame(self._table.cov, self._table.names, self._table.names, copy=True)

    @property
    def bse(self) -> pd.Series:
        """Standard errors of ``params``."""
        return pd.Series(np.sqrt(np.maximum(np.diag(self._table.cov), 0)), self._table.names)

    @property
    def tvalues(self) -> pd.Series:
        """``params`` over ``bse``."""
        return self.params / self.bse

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values of ``tvalues``."""
        return pd.Series(wald_tail(self.tvalues.to_numpy() ** 2, 1, self._df), self._table.names)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """The usual intervals.

        Parameters
        ----------
        alpha : float
            One less the coverage.

        Returns
        -------
        DataFrame
            Lower ends in column 0 and upper ends in column 1.
        """
        reach = self.bse * wald_quantile(check_share("alpha", alpha), 1, self._df) ** 0.5
        return pd.concat([self.params - reach, self.params + reach], axis=1)

    @method_or_methods
    def summary(
        self,
        beta0: Null = 0.0,
        alpha: float = 0.05,
        methods: Methods | None = None,
        *,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> Summary:
        """Report the sample, the estimates, the first stage, and each test with its confidence set.

        Parameters
        ----------
        beta0, alpha, draws, rng, nuisance
            As in ``test``.
        methods : str, method object, or a list of them, optional
            By default AR, LM, CQLR, CLR, CIL and PI, as far as they are defined for the model.
            Tests that are the same test in this model share a row.

        Returns
        -------
        statsmodels Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        from weakiv._report.summary_content import linear_summary

        alpha = check_share("alpha", alpha)
        options = Options(draws=draws, rng=rng, nuisance=nuisance)
        joint = self._inference.summary_methods() if methods is None else methods
        with task("Summary"):
            single = self._subvector_methods(methods, options) if len(self._names) > 1 else []
            tests = self._tests(beta0, alpha, joint, single, options)
            if methods is None:
                tests = tests.without_synonyms()
            second = self._inference.heterogeneous_method
            answers = self._answers(tests, self.recommended, second, options)
            remarks = self._inference.remarks(tests, nuisance.lower()) + self._on_default(options)
            first_stage = self._inference.postestimation.first_stage_table()
            return linear_summary(self._fit(alpha, options), first_stage, tests, answers, remarks)

    def _on_default(self, options: Options) -> list[str]:
        """Say so if ``conf_set()`` does not give the set that a summary opens with."""
        methods = self._default_method, self.recommended
        default, best = (self._request(method, self._names[0], **options) for method in methods)
        if self._identity(default) == self._identity(best):
            return []
        return [notes.other_default(default.label, best.label)]

    def __repr__(self) -> str:
        rows = f", {counted(self.nobs, 'row')}" if self.nobs else ""
        return (
            f"<{type(self).__name__}: {self._inference.estimator} of {self.model.endog_names} on "
            f"{', '.join(self._names)}, "
            f"{counted(self._setting.k, 'instrument')}{rows}. See .summary()>"
        )

    def _repr_html_(self) -> str | None:
        return self.summary(methods=self.recommended).as_html()

    @property
    def _starred(self) -> MethodName | None:
        warned = self._info is not None and (self._info.small_sample or self._info.repaired)
        return None if warned else self.recommended

    def _shown_methods(self) -> list[MethodName]:
        return ["AR"] if self.recommended == "AR" else ["AR", self.recommended]

    def _all_estimates(self) -> list[Estimate]:
        errors = self.bse.where(self.bse > 0)
        return [Estimate(*row) for row in zip(self._table.names, self.params, errors, strict=True)]

    def _headlines(self, alpha: float) -> list[CoefficientTable]:
        """The estimates that a summary leads with. A table shows the first."""
        usual = {self._inference.estimator: self._all_estimates()[-len(self._names) :]}
        leading = self._inference.postestimation.leading_estimates() or usual
        return [self._usual(name, estimates, alpha) for name, estimates in leading.items()]

    def _usual(
        self, estimator: str, estimates: Sequence[Estimate], alpha: float
    ) -> CoefficientTable:
        """Estimates with the p-values and intervals of their t-ratios."""
        reach = wald_quantile(alpha, 1, self._df) ** 0.5
        ratios = np.array([e.value / e.error for e in estimates])
        ends = [(e.value - reach * e.error, e.value + reach * e.error) for e in estimates]
        intervals = [
            ConfidenceSet((pair,), "Wald", alpha, e.name) if np.isfinite(pair).all() else None
            for e, pair in zip(estimates, ends, strict=True)
        ]
        pvalues = wald_tail(ratios**2, 1, self._df).tolist()
        return CoefficientTable(estimator, estimates, self.use_t, pvalues, intervals)

    def _fit(self, alpha: float, options: Options) -> Fit:
        outcome, k = self.model.endog_names, self._setting.k
        post = self._inference.postestimation
        inference = self._inference.describe(read_draws(options["draws"], options["rng"]))
        return Fit(
            outcome,
            k,
            self._info,
            self._headlines(alpha),
            post.overidentification,
            inference,
            post.summary_data,
            self._inference.estimator,
        )

    def _column(
        self, methods: Methods | None, alpha: float, stats: Sequence[str] | None, options: Options
    ) -> Column:
        """All that ``weakiv.table`` learns of this fit."""
        post = self._inference.postestimation
        offered = post.statistics() | self._descriptions()
        if stats is None:
            stats = [*post.default_statistics(), *self._descriptions()]
        wanted = {name.lower() for name in stats}
        sets = {name: self._sets_of(name, methods, alpha, options) for name in self._names}
        statistics = {name: find() for name, find in offered.items() if name.lower() in wanted}
        controls = self._all_estimates()[: -len(self._names)]
        lost = [name for name in post.lost_statistics() if name.lower() in wanted]
        return Column(self._fit(alpha, options), controls, sets, statistics, tuple(offered), lost)

    def _sets_of(
        self, name: str, methods: Methods | None, alpha: float, options: Options
    ) -> dict[str, ConfidenceSet | str]:
        """Each test's set for one coefficient, or why it has none."""
        # Bad options must fail here, where they cannot be taken for a test that does not apply.
        requests = self._requests(
            self._shown_methods() if methods is None else methods, name, options
        )
        sets: dict[str, ConfidenceSet | str] = {}
        for label, request in requests.items():
            try:
                sets[label] = self.conf_set(request.method, alpha, param=name, **options)
            except WeakIVError as error:
                sets[label] = str(error)
        return sets
