"""The results of a linear IV model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TypedDict, Unpack, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakiv._checks import check_number
from weakiv._engines.pivotal import wald_tail
from weakiv._engines.registry import ENGINES
from weakiv._errors import WeakIVError
from weakiv._inversion.linear import JointTest
from weakiv._inversion.procedure import Combination, Procedure
from weakiv._inversion.subvector import Pencil, ProfileTest
from weakiv._inversion.wald import TFTest, WaldTest
from weakiv._reduced.estimators import TwoStage, k_class
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import Draws, FixedSigma, Setting, Source
from weakiv._reduced.sphere import global_minimum
from weakiv._report import notes
from weakiv._report.values import Check, Statistic, Strength, Tests
from weakiv._results import diagnostics, procedures
from weakiv._results.arguments import Method, Methods, Options, Request
from weakiv._results.coefficient import Coefficients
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

    _other_methods = ("Wald", "tF", "LC", "GKM")

    def __init__(
        self,
        model: Named,
        source: Source,
        plug_in: ReducedForm,
        table: TwoStage,
        facts: Facts | None,
    ) -> None:
        super().__init__(model, table, plug_in.m, facts)
        self._source, self._plug_in = source, plug_in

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

    @property
    def recommended(self) -> MethodName:
        """The name of the test to report."""
        if len(self._names) > 1:
            return self._coefficients.recommended
        return cast(MethodName, procedures.recommended(self._source, self._facts))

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
    def _setting(self) -> Setting:
        return self._source.setting

    @property
    def _default_method(self) -> MethodName:
        if self._facts is not None and self._facts.choice is not None:
            return self.recommended
        return cast(MethodName, procedures.default(self._source, self._facts))

    @cached_property
    def _procedures(self) -> procedures.Procedures:
        return procedures.Procedures(self._source, self._facts)

    @cached_property
    def _coefficients(self) -> Coefficients:
        return Coefficients(self._source, self._procedures, self.cov_type == "nonrobust")

    def _procedure(self, request: Request) -> Procedure:
        if request.method in ("Wald", "tF"):
            return self._t_ratio(request)
        if request.target is not None:
            return self._coefficients.procedure(request)
        engine = self._coefficients.joint_engine(request.method)
        return self._procedures.joint(engine, request.draws)

    def _identity(self, request: Request) -> object:
        if request.method in ("Wald", "tF"):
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
        source, axes = FixedSigma(self._source.form), []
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
        describe = getattr(self._source, "describe", None)
        return ", ".join(filter(None, [self.inference, describe(draws) if describe else ""]))

    def _strength(self) -> Strength:
        first = self.first_stage
        columns = {"F": first.f_statistic}
        if len(self._names) > 1:
            columns["conditional F"] = first.conditional_f
        if self._facts is None or len(self._names) > 1:
            return Strength({name: np.atleast_1d(v).tolist() for name, v in columns.items()})
        value, critical = float(first.effective_f), first.critical_value()
        columns |= {"effective F": value, "critical value": critical}
        columns["partial R2"] = first.partial_r2
        listed = {name: np.atleast_1d(v).tolist() for name, v in columns.items()}
        return Strength(listed, value > critical, notes.verdict("effective F", value > critical))

    def _remarks(self, tests: Tests, options: Options) -> list[str]:
        shown = {row.test.method for row in tests.joint if row.test}
        if len(self._names) == 1 < self._setting.k and shown & {"LM", "CQLR"}:
            return [notes.MIXED_SIGNS] * self.score_diagnostic(*tests.null.values()).mixed_signs
        return []

    def _checks(self) -> dict[str, Check]:
        setting = self._setting
        if setting.k == setting.m or not setting.regular:
            return {}
        least = global_minimum(self._source.form)[0]
        pvalue = float(wald_tail(np.array(least * setting.scale), setting.k, setting.df))
        return {"Minimum AR": Check(least, setting.k, pvalue)}

    def _statistics(self) -> dict[str, Callable[[], Statistic]]:
        first = self.first_stage
        if len(self._names) > 1:
            return {"Conditional F": first.conditional_f.to_dict} | super()._statistics()
        return {"Effective F": lambda: first.effective_f} | super()._statistics()

    def _default_statistics(self) -> list[str]:
        return ["Effective F", "Conditional F"] if self._facts else []
