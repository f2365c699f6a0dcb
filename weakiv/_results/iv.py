"""The results of a linear IV model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import astuple, replace
from functools import cached_property
from typing import TypedDict, Unpack

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakiv._checks import check_number, check_share
from weakiv._engines.registry import ENGINES
from weakiv._errors import WeakIVError
from weakiv._inversion.distortion import distortion_cutoff
from weakiv._inversion.linear import JointTest
from weakiv._inversion.procedure import Combination, Procedure
from weakiv._inversion.subvector import Pencil, ProfileTest
from weakiv._inversion.wald import TFTest, WaldTest
from weakiv._reduced.estimators import TwoStage, inverse_variance_weighted
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import Draws, FixedSigma, Setting, Source
from weakiv._report import notes
from weakiv._report.values import Check, Estimate, Headline, Statistic, Strength, Tests
from weakiv._results import procedures
from weakiv._results.arguments import Method, Methods, Options, Request
from weakiv._results.coefficient import Coefficients, settled
from weakiv._results.diagnostics import (
    FirstStage,
    Regression,
    ScoreDiagnostic,
    needs_refit,
    score_diagnostic,
)
from weakiv._results.evidence import FROM_ROWS, Evidence
from weakiv._results.facts import Facts, ModelNames
from weakiv._results.linear import LinearResults, Named
from weakiv._results.region import Axes, accepted_on
from weakiv._results.restrictions import coefficient
from weakiv._storage.state import State
from weakiv._types import MethodName, Seed

_SUMMARISED: tuple[MethodName, ...] = ("AR", "LM", "CQLR", "CLR", "CIL", "PI")


class _PowerOptions(TypedDict, total=False):
    beta0: float
    alpha: float
    reps: int
    rng: Seed
    n_jobs: int
    progress: bool


class IVResults(LinearResults, tag="IVResults"):
    """A fitted linear IV model.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int`` and ``cov_params`` describe 2SLS, as
    in statsmodels, and are not reliable with weak instruments. ``test`` and ``conf_set`` are.

    Attributes
    ----------
    model : IVModel
        After pickling, only its ``endog_names`` and ``exog_names``: a pickle holds no data.
    """

    _other_methods = ("Wald", "tF", "LC", "GKM", "LM-het")

    def __init__(
        self,
        model: Named,
        source: Source,
        plug_in: ReducedForm,
        table: TwoStage,
        facts: Facts | None,
        ivw: bool = False,
    ) -> None:
        super().__init__(model, table, plug_in.m, facts)
        self._source, self._plug_in = source, plug_in
        self._ivw = ivw

    def _state(self) -> State:
        return {
            "model": ModelNames(self.model.endog_names, list(self._table.names)),
            "source": self._source,
            "plug_in": self._plug_in,
            "table": self._table,
            "facts": self._facts,
            "ivw": self._ivw,
        }

    def __setstate__(self, state: State) -> None:
        """Open a pickle of format 1."""
        IVResults.__init__(self, *state["parts"])

    @property
    def recommended(self) -> MethodName:
        """The name of the test to report."""
        if len(self._names) > 1 and not (self._facts and self._facts.only_ar):
            return self._coefficients.recommended
        return procedures.recommended(self._source, self._facts)

    @property
    def first_stage(self) -> FirstStage:
        """The strength of the instruments, and their coefficients."""
        return self._evidence.first_stage

    @property
    def reduced_form(self) -> Regression:
        """The instruments' ``params`` and ``bse`` in the regression of the outcome on them."""
        return self._evidence.reduced_form(self.model.endog_names)

    @property
    def estimates(self) -> pd.DataFrame:
        """OLS, 2SLS, LIML, Fuller(1) and the global CUE: a row per endogenous regressor.

        After ``from_reduced_form`` there are only 2SLS and the CUE, and with ``se=`` IVW.
        """
        return self._evidence.estimates.copy()

    @property
    def estimates_bse(self) -> pd.DataFrame:
        """The usual standard errors of ``estimates``, with the small-sample factor of ``bse``."""
        return self._evidence.errors.copy()

    @property
    def diagnostics(self) -> pd.DataFrame:
        """The tests of identification, overidentification and endogeneity, as in Stata's ivreg2.

        The columns are ``statistic``, ``df`` and ``pvalue``. The rows are "Cragg-Donald F",
        "Kleibergen-Paap F", "Kleibergen-Paap LM", "Hansen J", "Minimum AR", "Endogeneity C" and
        "Wu-Hausman F". One that is not defined for the model is absent. They follow ivreg2's
        small-sample conventions whatever ``use_correction`` says, but for the least AR, which is
        that of ``test``. J and the endogeneity tests need strong instruments, and it does not.
        """
        if self._evidence.predates:
            raise needs_refit("the diagnostics")
        checks = self._evidence.checks
        rows = [astuple(check) for check in checks.values()]
        return pd.DataFrame(rows, list(checks), ["statistic", "df", "pvalue"], dtype=float)

    def distortion_cutoff(self, alpha: float = 0.05) -> float:
        """The least loss of coverage that a reader must accept to rely on the Wald interval.

        In the two-step procedure of I. Andrews (2018), a reader who tolerates this much may use
        the Wald interval, and any other should use a robust set. As in Stata's twostepweakiv, the
        interval is that of 2SLS with its standard error from the reduced form.

        Parameters
        ----------
        alpha : float
            One less the nominal coverage.

        Returns
        -------
        float
            A share, such as 0.33, and never under 0.05.
        """
        alpha, form = check_share("alpha", alpha), self._plug_in
        if form.m > 1:
            raise WeakIVError(
                "distortion_cutoff is defined for one endogenous regressor. With several, look at "
                "first_stage.generalised_f."
            )
        if self._facts is None and form.k > 1:
            raise WeakIVError(
                "distortion_cutoff is about 2SLS, which after from_reduced_form depends on the "
                "instruments' scale. Fit the model on the raw data."
            )
        return distortion_cutoff(form, alpha)

    def score_diagnostic(self, beta0: float = 0.0) -> ScoreDiagnostic:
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
        return score_diagnostic(self._plug_in, check_number("beta0", beta0))

    def power(
        self, betas: ArrayLike, methods: Methods, **keywords: Unpack[_PowerOptions]
    ) -> pd.DataFrame:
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

        return estimated_power(self._plug_in, betas, methods, dict(keywords))

    @cached_property
    def _evidence(self) -> Evidence:
        return Evidence(self._source, self._plug_in, self._table, self._facts, self._ivw)

    @cached_property
    def _setting(self) -> Setting:
        return self._source.setting

    @property
    def _default_method(self) -> MethodName:
        if self._facts is not None and self._facts.choice is not None:
            return self.recommended
        return procedures.default(self._source, self._facts)

    def _look_up(self, method: Method) -> Method:
        if isinstance(method, str) and method.lower().startswith(("hansen", "sargan")):
            raise WeakIVError(
                f"{method!r} is not a test of a null value. Hansen's J, which is Sargan's under "
                "cov_type='nonrobust', is in .diagnostics."
            )
        return super()._look_up(method)

    @cached_property
    def _procedures(self) -> procedures.Procedures:
        return procedures.Procedures(self._source, self._facts)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._source, self._procedures, self.cov_type == "nonrobust")

    def _procedure(self, request: Request) -> Procedure:
        if request.method in ("Wald", "tF"):
            return self._t_ratio(request)
        if request.method == "LM-het":
            raise WeakIVError("LM-het needs fit(inference='jackknife').")
        if request.target is not None:
            return self._coefficients.procedure(request)
        engine = self._coefficients.joint_engine(request.method)
        return self._procedures.joint(engine, request.draws)

    def _identity(self, request: Request) -> object:
        if request.method in ("Wald", "tF", "LM-het"):
            return request.label
        if request.target is not None and isinstance(request.method, str):
            return request.label
        engine = self._coefficients.joint_engine(request.method)
        return super()._identity(replace(request, method=engine))

    def _combined(self, target: Combination | None) -> tuple[np.ndarray, np.ndarray]:
        """2SLS and its covariance, for one combination or for every endogenous coefficient."""
        m = len(self._names)
        weights = np.eye(m) if target is None else np.array([target.weights])
        return weights @ self._table.params[-m:], weights @ self._table.cov[-m:, -m:] @ weights.T

    def _t_ratio(self, request: Request) -> Procedure:
        if request.method == "Wald":
            return WaldTest(*self._combined(request.target), self._df)
        if self._setting.k > 1:
            raise WeakIVError(
                f"tF is defined for one instrument, and there are {self._setting.k}. "
                f"Use {self.recommended!r}."
            )
        return TFTest(*self._combined(None), self.first_stage.f_statistic)

    def _neighbourhood(self, target: Combination) -> tuple[float, float]:
        pencil, (estimate, variance) = Pencil(self._plug_in, target.weights), self._combined(target)
        centre, reach = estimate[0], 4 * max(variance[0, 0], 0) ** 0.5
        if not 0 < reach < 4 * pencil.scale:  # 2SLS is lost, so use the scale of the errors
            centre, reach = pencil.centre, 4 * pencil.scale
        return float(centre - reach), float(centre + reach)

    def _region_is_open(self, procedure: Procedure, alpha: float) -> bool:
        return isinstance(procedure, JointTest) and procedure.reaches_infinity(alpha)

    def _survey(self, procedure: Procedure, alpha: float) -> tuple[Axes, np.ndarray]:
        # The frame is the shadow of the AR region, widened to hold the usual neighbourhood.
        source, axes = FixedSigma(settled(self._source)), []
        slow = isinstance(procedure, JointTest) and (procedure.counted or procedure.engine.costly)
        for target in (coefficient(name, self._names) for name in self._names):
            shadow = np.ravel(ProfileTest(source, target.weights, "weak", False).intervals(alpha))
            ends = np.append(shadow[np.isfinite(shadow)], self._neighbourhood(target))
            pad = 0.15 * np.ptp(ends)
            axes.append(np.linspace(ends.min() - pad, ends.max() + pad, 61 if slow else 121))
        return (axes[0], axes[1]), accepted_on(procedure, (axes[0], axes[1]), alpha)

    def _summary_methods(self) -> Sequence[Method]:
        names = [name for name in _SUMMARISED if ENGINES[name].applies(self._setting)]
        return names if self.recommended in names else [*names, self.recommended]

    def _coefficient_methods(self, asked: Methods | None, options: Options) -> Sequence[Method]:
        offered, best = self._coefficients.offered(options["nuisance"].lower()), self.recommended
        if asked is None:
            return [name for name in offered if name in ("AR", best, "LM", "CQLR")]
        requests = self._requests(asked, None, options).values()
        served = [r.method for r in requests if r.label in (*offered, "Wald")]
        return served or [best]

    def _describe_inference(self, draws: Draws) -> str:
        return ", ".join(filter(None, [self.inference, self._source.describe(draws)]))

    def _strength(self) -> Strength:
        return self._evidence.strength()

    def _checks(self) -> dict[str, Check]:
        return self._evidence.overidentification

    def _statistics(self) -> dict[str, Callable[[], Statistic]]:
        return self._evidence.statistics() | super()._statistics()

    def _lost_statistics(self) -> Sequence[str]:
        return FROM_ROWS if self._evidence.predates else ()

    def _default_statistics(self) -> list[str]:
        return ["Effective F", "Conditional F"] if self._facts else []

    def _headlines(self, alpha: float) -> list[Headline]:
        if self._facts is not None or self._setting.k == 1:
            return super()._headlines(alpha)
        # Here 2SLS would depend on the instruments' scale, and these do not.
        found = [self._usual("CUE", self._evidence.estimator("CUE"), alpha)]
        if self._plug_in.sigma.independent:
            ivw = Estimate(self._names[0], *inverse_variance_weighted(self._plug_in))
            found.append(self._usual("IVW", [ivw], alpha))
        return found

    def _remarks(self, tests: Tests, options: Options) -> list[str]:
        setting, remarks = self._setting, []
        if setting.m > 1:
            remarks += self._on_nuisance(tests, options["nuisance"].lower() == "strong")
        elif setting.k > 1 and {"LM", "CQLR"} & {row.test.method for row in tests.rows if row.test}:
            remarks += [notes.MIXED_SIGNS] * self.score_diagnostic(*tests.null.values()).mixed_signs
        if self._facts and self._facts.only_ar and any(row.label != "AR" for row in tests.rows):
            remarks.append(notes.ONLY_AR)
        if self._facts is None and setting.k > 1:
            remarks += [notes.SCALE, *[notes.IVW] * self._plug_in.sigma.independent]
        return remarks + [notes.REFIT] * (self._evidence.predates and setting.k > setting.m)

    def _on_nuisance(self, tests: Tests, vouched: bool) -> list[str]:
        """Whether the other coefficients look strong enough for ``nuisance="strong"``."""
        large = self.first_stage.conditional_f > notes.LARGE_F
        shown = [name for name in tests.single if any(row.test for row in tests.single[name])]
        backed = [name for name in shown if large[large.index != name].all()]
        if vouched:
            return notes.doubtful_nuisance([name for name in shown if name not in backed])
        setting, flawed = self._setting, self._facts is not None and self._facts.small_sample
        no_gain = self.cov_type == "nonrobust" and setting.k == setting.m
        rejected = notes.rejections(self._checks(), tests.alpha)
        return [] if flawed or no_gain or rejected else notes.strong_nuisance(backed)
