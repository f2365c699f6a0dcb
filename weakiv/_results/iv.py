"""The results of a linear IV model."""

from __future__ import annotations

import os
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from weakiv._checks import check_number, check_share
from weakiv._engines.pivotal import AR, wald_quantile, wald_tail
from weakiv._errors import WeakIVError
from weakiv._inversion.linear import JointTest
from weakiv._inversion.procedure import Procedure
from weakiv._inversion.subvector import Pencil, ProfileTest
from weakiv._inversion.wald import TFTest, WaldTest
from weakiv._progress import task
from weakiv._reduced.estimators import TwoStage, k_class
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import FixedSigma, Setting, Source
from weakiv._reduced.sphere import global_minimum
from weakiv._results import diagnostics, procedures
from weakiv._results.base import Request, Results
from weakiv._results.facts import Facts, ModelNames
from weakiv._results.region import Axes, accepted_on
from weakiv._storage import files
from weakiv._storage.state import State, Stored


class IVResults(Results, Stored, tag="IVResults"):
    """A fitted linear IV model.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int`` and ``cov_params`` describe 2SLS, as
    in statsmodels, and are not reliable with weak instruments. ``test`` and ``conf_set`` are.

    Attributes
    ----------
    model : IVModel
        After pickling, only its ``endog_names`` and ``exog_names``: a pickle holds no data.
    """

    _other_methods = ("Wald", "tF")

    def __init__(
        self, model: Any, source: Source, plug_in: ReducedForm, table: TwoStage, facts: Facts | None
    ) -> None:
        self.model = model
        self._source, self._plug_in, self._table, self._facts = source, plug_in, table, facts
        self._names = table.names[-plug_in.m :]

    def _state(self) -> State:
        return {
            "model": ModelNames(self.model.endog_names, list(self._table.names)),
            "source": self._source,
            "plug_in": self._plug_in,
            "table": self._table,
            "facts": self._facts,
        }

    def __setstate__(self, state: State) -> None:
        """Open a pickle of format 1."""
        IVResults.__init__(self, *state["parts"])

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
        return self._facts.inference if self._facts else "asymptotic"

    @property
    def recommended(self) -> str:
        """The name of the test to report."""
        return procedures.recommended(self._source, self._facts)

    @property
    def nobs(self) -> int | None:
        """The number of rows used; None after ``from_reduced_form``."""
        return self._facts.nobs if self._facts else None

    @property
    def df_resid(self) -> int | None:
        """Rows less the parameters of the structural equation."""
        return self._facts.df_resid if self._facts else None

    @property
    def cov_type(self) -> str | None:
        """The covariance, by its canonical name."""
        return self._facts.cov_type if self._facts else None

    @property
    def _df(self) -> int | None:
        return self._facts.df_inference if self._facts else None

    @property
    def use_t(self) -> bool:
        """Whether the 2SLS table uses the t distribution."""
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
        """The usual 2SLS intervals.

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

    @cached_property
    def first_stage(self) -> diagnostics.FirstStage:
        """The strength of the instruments."""
        rows = self._facts.outcome_factors if self._facts else None
        return diagnostics.FirstStage(self._plug_in, self._names, rows)

    @property
    def estimates(self) -> pd.DataFrame:
        """OLS, 2SLS, LIML, Fuller(1) and the global CUE: a row per endogenous regressor.

        After ``from_reduced_form`` there are only 2SLS and the CUE.
        """
        columns = {"2SLS": self._table.params[-len(self._names) :]}
        if self._facts:
            columns = k_class(*self._facts.outcome_factors, self._facts.df_first_stage) | columns
        columns["CUE"] = self._plug_in.coordinates.betas(global_minimum(self._plug_in)[1][None])[0]
        return pd.DataFrame(columns, self._names)

    def score_diagnostic(self, beta0: float = 0.0) -> diagnostics.ScoreDiagnostic:
        """Check whether LM and CQLR can lose all power against a null value.

        Parameters
        ----------
        beta0 : float

        Returns
        -------
        ScoreDiagnostic
            With ``eigenvalues`` and ``mixed_signs``.
        """
        if len(self._names) > 1:
            raise WeakIVError("score_diagnostic is defined for one endogenous regressor only.")
        return diagnostics.score_diagnostic(self._plug_in, check_number("beta0", beta0))

    def summary(
        self,
        beta0: Any = 0.0,
        alpha: float = 0.05,
        methods: Any = None,
        *,
        draws: int | None = None,
        rng: Any = None,
        nuisance: str = "weak",
    ) -> Any:
        """Report the sample, 2SLS, the first stage, and each test with its confidence set.

        Parameters
        ----------
        beta0, alpha, draws, rng, nuisance
            As in ``test``.
        methods : str, method object, or a list of them, optional
            By default AR, LM, CQLR, CLR, CIL and PI, as far as they are defined for the model.

        Returns
        -------
        statsmodels Summary
            With ``as_text``, ``as_latex``, ``as_html`` and ``as_csv``.
        """
        from weakiv._results.iv_summary import summarise

        options = {"draws": draws, "rng": rng, "nuisance": nuisance}
        with task("Summary"):
            return summarise(self, beta0, check_share("alpha", alpha), methods, options)

    def power(self, betas: Any, methods: Any, **keywords: Any) -> pd.DataFrame:
        """Estimate the power of each test in a design like this data's.

        The design has this Σ, and this first stage shrunk to remove the upward bias in its
        strength. Both are estimates, so the power is one too; ``attrs["note"]`` says so.

        Parameters
        ----------
        betas : array_like
            True values of the coefficient.
        methods : str, method object, or a list of them
        **keywords
            ``beta0``, ``alpha``, ``reps``, ``rng``, ``n_jobs`` and ``progress``, as in
            ``weakiv.power.simulate``.

        Returns
        -------
        DataFrame
            Rejection rates: a row per β and a column per method.
        """
        from weakiv.power._estimated import estimated_power

        return estimated_power(self._plug_in, betas, methods, keywords)

    def __repr__(self) -> str:
        rows = f", {self.nobs:,} rows" if self.nobs else ""
        return (
            f"<IVResults: {self.model.endog_names} on {', '.join(self._names)}, "
            f"{self._plug_in.k} instrument(s){rows}. See .summary()>"
        )

    def _repr_html_(self) -> str:
        return self.summary(methods=self._default_method).as_html()

    @cached_property
    def _setting(self) -> Setting:
        return self._source.setting

    @property
    def _default_method(self) -> str:
        return procedures.default(self._source, self._facts)

    @property
    def _recommended(self) -> str:
        return self.recommended

    def _plotted_methods(self) -> list[str]:
        return list(dict.fromkeys(["AR", self.recommended]))

    @cached_property
    def _procedures(self) -> procedures.Procedures:
        return procedures.Procedures(self._source, self._facts)

    def _procedure(self, request: Request) -> Procedure:
        if request.method in ("Wald", "tF"):
            return self._t_ratio(request)
        assert not isinstance(request.method, str)
        if request.index is None:
            return self._procedures.joint(request.method, request.draws)
        if not isinstance(request.method, AR):
            raise WeakIVError(
                f"{request.label} is not defined for one coefficient of several. Choose from "
                "'AR' and 'Wald', or test all the coefficients jointly."
            )
        if not isinstance(self._source, FixedSigma):
            raise WeakIVError(
                "inference='wild' serves joint tests only. For one coefficient of several, fit "
                "with inference='null-imposed'."
            )
        homoskedastic = self.cov_type == "nonrobust"
        return ProfileTest(self._source, request.index, request.nuisance, homoskedastic)

    def _t_ratio(self, request: Request) -> Procedure:
        which = np.arange(-len(self._names), 0)
        which = which if request.index is None else which[[request.index]]
        params, cov = self._table.params[which], self._table.cov[np.ix_(which, which)]
        if request.method == "Wald":
            return WaldTest(params, cov, self._df)
        if self._setting.k > 1:
            raise WeakIVError(
                f"tF is defined for one instrument, and there are {self._setting.k}. "
                f"Use {self._recommended!r}."
            )
        return TFTest(params, cov, self.first_stage.f_statistic)

    def _neighbourhood(self, index: int) -> tuple[float, float]:
        pencil, at = Pencil(self._plug_in, index), index - len(self._names)
        centre, reach = self._table.params[at], 4 * self.bse.iloc[at]
        if not reach < 4 * pencil.scale:  # 2SLS is lost, so use the scale of the errors
            centre, reach = pencil.centre, 4 * pencil.scale
        return float(centre - reach), float(centre + reach)

    def _region_is_open(self, procedure: Procedure, alpha: float) -> bool:
        return isinstance(procedure, JointTest) and procedure.reaches_infinity(alpha)

    def _survey(self, procedure: Procedure, alpha: float) -> tuple[Axes, np.ndarray]:
        # The frame is the shadow of the AR region, widened to hold the usual neighbourhood.
        source, axes = FixedSigma(self._source.form), []
        slow = isinstance(procedure, JointTest) and (procedure.counted or procedure.engine.costly)
        for index in range(2):
            shadow = np.ravel(ProfileTest(source, index, "weak", False).intervals(alpha))
            ends = np.append(shadow[np.isfinite(shadow)], self._neighbourhood(index))
            pad = 0.15 * np.ptp(ends)
            axes.append(np.linspace(ends.min() - pad, ends.max() + pad, 61 if slow else 121))
        return (axes[0], axes[1]), accepted_on(procedure, (axes[0], axes[1]), alpha)
