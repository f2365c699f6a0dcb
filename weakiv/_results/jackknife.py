"""The results of ``fit(inference="jackknife")``."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NoReturn

import numpy as np
import pandas as pd

from weakiv._checks import choose
from weakiv._engines import registry
from weakiv._errors import WeakIVError, listing
from weakiv._inversion.jackknife import JackknifeAR, JackknifeLM
from weakiv._inversion.procedure import Combination, Procedure
from weakiv._inversion.wald import WaldTest
from weakiv._reduced.estimators import TwoStage
from weakiv._reduced.jackknife import JackknifeForms
from weakiv._reduced.nulls import Draws, Setting
from weakiv._report import jackknife as notes
from weakiv._report.text import number
from weakiv._report.values import Check, Estimate, Statistic, Strength, Tests
from weakiv._results.arguments import Method, Options, Request
from weakiv._results.diagnostics import FirstStage
from weakiv._results.facts import Facts, ModelNames
from weakiv._results.iv import IVResults
from weakiv._results.linear import LinearResults, Named
from weakiv._storage.state import State, Stored
from weakiv._types import MethodName

_METHODS: dict[str, MethodName] = {"LM": "LM", "LM-het": "LM-het", "AR": "AR", "Wald": "Wald"}
#: Above this F-tilde the 5% Wald test has size at most 10% (Mikusheva and Sun 2022).
_STRONG = 4.14
#: A plot spans this many standard errors on each side of the estimate.
_REACH = 4


def _refuse(what: str, instead: str) -> NoReturn:
    raise WeakIVError(
        f"{what} is not defined under inference='jackknife', which never estimates the covariance "
        f"of the instruments' coefficients. Use {instead}, or fit with another inference."
    )


@dataclass(frozen=True, repr=False)
class JackknifeFirstStage(Stored, tag="JackknifeFirstStage"):
    """How strongly many instruments predict the endogenous regressor.

    Attributes
    ----------
    f_tilde : float
        The pretest of Mikusheva and Sun (2022). Above 4.14, the 5% Wald test has size at most 10%.
    effective_instruments : float
        How many instruments' worth of information is left once no row, or no cluster, is used to
        predict itself.
    """

    f_tilde: float
    effective_instruments: float

    def __getattr__(self, name: str) -> NoReturn:
        if not name.startswith("_") and hasattr(FirstStage, name):
            _refuse(f"first_stage.{name}", "first_stage.f_tilde")
        raise AttributeError(f"The first stage has no attribute {name!r}.")

    def __repr__(self) -> str:
        return (
            f"First stage: F-tilde {number(self.f_tilde)}, with "
            f"{number(self.effective_instruments)} effective instruments."
        )


class _Narrowed:
    """The model, with the names of ``params``: statsmodels' table makers need the two to agree."""

    def __init__(self, model: Named, name: str) -> None:
        self._model, self.endog_names, self.exog_names = model, model.endog_names, [name]

    def __getattr__(self, name: str) -> object:
        if name.startswith("_"):  # unpickling asks before there is a model
            raise AttributeError(name)
        return getattr(self._model, name)

    def __repr__(self) -> str:
        return repr(self._model)


class JackknifeResults(IVResults, tag="JackknifeResults"):
    """A linear IV model with many instruments, fitted by the jackknife.

    ``params``, ``bse``, ``tvalues``, ``pvalues``, ``conf_int`` and ``cov_params`` describe JIVE and
    not 2SLS, for the endogenous regressor alone. The methods of ``test`` and ``conf_set`` are "LM"
    (the default), "LM-het", "AR" and "Wald".
    """

    _estimator = "JIVE"

    def __init__(
        self,
        model: Named,
        name: str,
        forms: JackknifeForms,
        others: dict[str, tuple[float, float]],
        exact_fits: int,
        facts: Facts,
    ) -> None:
        estimate, error = forms.estimate, forms.standard_error()
        table = TwoStage((name,), np.array([estimate]), np.array([[error**2]]))
        LinearResults.__init__(self, _Narrowed(model, name), table, 1, facts)
        self._forms, self._others, self._exact_fits = forms, others, exact_fits
        self._clustered = bool(facts.clusters)
        self._estimates = {n: others[n] for n in ("OLS", "2SLS")} | {"JIVE": (estimate, error)}
        self._estimates |= others

    def _state(self) -> State:
        return {
            "model": ModelNames(self.model.endog_names, list(self._names)),
            "name": self._names[0],
            "forms": self._forms,
            "others": self._others,
            "exact_fits": self._exact_fits,
            "facts": self._facts,
        }

    @property
    def recommended(self) -> MethodName:
        """The name of the test to report."""
        return "LM"

    @cached_property
    def first_stage(self) -> JackknifeFirstStage:  # type: ignore[override]
        """The strength of the instruments: ``f_tilde`` and ``effective_instruments``."""
        return JackknifeFirstStage(self._forms.f_tilde, self._forms.effective_instruments)

    @property
    def estimates(self) -> pd.DataFrame:
        """OLS, 2SLS, JIVE and, without clusters, UJIVE."""
        return pd.DataFrame({name: pair[0] for name, pair in self._estimates.items()}, self._names)

    @property
    def estimates_bse(self) -> pd.DataFrame:
        """The standard errors of ``estimates``. Like ``bse``, they have no small-sample factor."""
        return pd.DataFrame({name: pair[1] for name, pair in self._estimates.items()}, self._names)

    @property
    def _plug_in(self) -> NoReturn:  # type: ignore[override]
        """The reduced form, on which everything that the jackknife does not offer depends."""
        _refuse("This", "test, conf_set, estimates or first_stage")

    _source = _plug_in

    @cached_property
    def _setting(self) -> Setting:
        return Setting(self._forms.instruments, 1)

    @property
    def _default_method(self) -> MethodName:
        return self.recommended

    def _look_up(self, method: Method) -> Method:
        elsewhere = {*registry.ENGINES, *self._other_methods} - set(_METHODS)
        if not isinstance(method, str) or method.lower() in map(str.lower, elsewhere):
            return super()._look_up(method)  # refused only when it is run, so a table shows n/a
        return choose("method", method, _METHODS)

    def _identity(self, request: Request) -> object:
        return request.label

    def _procedure(self, request: Request) -> Procedure:
        if request.label not in _METHODS:
            _refuse(request.label, f"one of {listing(_METHODS)}")
        if request.label == "AR":
            return JackknifeAR(self._forms)
        if request.label != "Wald":
            return JackknifeLM(self._forms, heterogeneous=request.label == "LM-het")
        if not self.bse.iloc[0] > 0:
            raise WeakIVError(f"{notes.NO_ERROR} Use 'LM'.")
        return WaldTest(self._table.params, self._table.cov, None)

    def _neighbourhood(self, target: Combination) -> tuple[float, float]:
        centre, error = self._estimates["JIVE"]
        if not error < self._forms.scale:  # JIVE is lost, so use the scale of the errors
            centre, error = self._forms.centre, self._forms.scale
        return centre - _REACH * error, centre + _REACH * error

    def _summary_methods(self) -> Sequence[Method]:
        return ["LM", "LM-het", "AR"]

    def _describe_inference(self, draws: Draws) -> str:
        return f"jackknife, leaving out each {'cluster' if self._clustered else 'row'}"

    def _strength(self) -> Strength:
        first = self.first_stage
        strong = first.f_tilde > _STRONG
        columns = {
            "F-tilde": [first.f_tilde],
            "critical value": [_STRONG],
            "effective instruments": [first.effective_instruments],
        }
        return Strength(columns, strong, notes.verdict(strong, _STRONG, self._clustered))

    def _remarks(self, tests: Tests, options: Options) -> list[str]:
        others = {name: estimate for name, (estimate, _) in self._others.items()}
        remarks = [notes.EMPTY_AR] * self.conf_set("AR", tests.alpha).is_empty
        if any(found.method == "LM-het" for found in tests.sets):
            remarks.append(notes.heterogeneity_note(self._forms.standard_error(heterogeneous=True)))
        remarks.append(notes.estimator_note(others, self._exact_fits))
        return remarks + [notes.NO_ERROR] * (not self.bse.iloc[0] > 0)

    def _checks(self) -> dict[str, Check]:
        return {}

    def _statistics(self) -> dict[str, Callable[[], Statistic]]:
        def row(name: str) -> list[Estimate]:
            return [Estimate(self._names[0], *self._estimates[name])]

        offered: dict[str, Callable[[], Statistic]] = {
            "F-tilde": lambda: self._forms.f_tilde,
            "Effective instruments": lambda: self._forms.effective_instruments,
        }
        offered |= {name: partial(row, name) for name in self._estimates}
        return offered | LinearResults._statistics(self)

    def _lost_statistics(self) -> Sequence[str]:
        return ()

    def _default_statistics(self) -> list[str]:
        return ["F-tilde", "Effective instruments"]
