"""The calls that every fitted model shares: tests, sets, regions and curves."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import ClassVar, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from weakiv._checks import check_array, check_share, check_vector, choose
from weakiv._engines import registry
from weakiv._errors import WeakIVError, listing
from weakiv._inference.request import Method, Request
from weakiv._inversion.procedure import Combination, Procedure
from weakiv._progress import task
from weakiv._reduced.nulls import Setting, read_draws
from weakiv._results.arguments import Methods, Null, Options, one_method, read_null
from weakiv._results.region import Axes, ConfidenceRegion, RegionGrid, accepted_on, read_axes
from weakiv._results.restrictions import coefficient, read_combination
from weakiv._types import MethodName, Nuisance, Seed
from weakiv._values.outcomes import ConfidenceSet, TestResult, runs_on_grid
from weakiv._values.spelling import method_or_methods
from weakiv._values.stability import assess


class Results(ABC):
    """Inference on the coefficients named in ``_names``."""

    _names: tuple[str, ...]
    #: The names that this kind of model's literature gives some of the tests.
    _labels: ClassVar[dict[str, str]] = {}

    @property
    @abstractmethod
    def _setting(self) -> Setting: ...

    @property
    @abstractmethod
    def _default_method(self) -> MethodName: ...

    @abstractmethod
    def _procedure(self, request: Request) -> Procedure: ...

    @abstractmethod
    def _plot_range(self, target: Combination) -> tuple[float, float]:
        """A range of one coefficient worth plotting when no set has finite ends."""

    @abstractmethod
    def _region_is_open(self, procedure: Procedure, alpha: float) -> bool:
        """Whether the region reaches infinity or the bounds."""

    @abstractmethod
    def _survey(self, procedure: Procedure, alpha: float) -> tuple[Axes, np.ndarray]:
        """Choose a grid that shows the region, and evaluate the test on it."""

    @property
    def _limits(self) -> np.ndarray:
        return np.tile([-np.inf, np.inf], (len(self._names), 1))

    def _range(self, target: Combination) -> np.ndarray:
        return np.array([-np.inf, np.inf]) if target.index is None else self._limits[target.index]

    @cached_property
    def _sets(self) -> dict[tuple[Request, float], ConfidenceSet]:
        return {}

    def _look_up(self, method: Method) -> Method:
        """The engine for a method, or the name of one that ``_procedure`` serves itself."""
        return cast(Method, registry.look_up(method))

    def _request(
        self,
        method: Method | None,
        param: str | Combination | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> Request:
        known = param is None or isinstance(param, Combination)
        target = cast(Combination | None, param) if known else read_combination(param, self._names)
        several = len(self._names) > 1
        if target and target.index is None and not (several and self._setting.linear):
            raise WeakIVError(
                f"{target.name!r} is a combination of coefficients, which needs a linear model "
                f"with several endogenous regressors. Name one of {listing(self._names)}."
            )
        found = self._look_up(self._default_method if method is None else one_method(method))
        label = found if isinstance(found, str) else found.label
        return Request(
            found,
            target if several else None,
            read_draws(draws, rng),
            choose("nuisance", nuisance, {"weak": "weak", "strong": "strong"}),
            self._labels.get(label, label),
        )

    def _single(self, request: Request, call: str) -> Combination:
        """The one number that a set or a curve is about."""
        if request.target is None and len(self._names) > 1:
            raise WeakIVError(
                f"{call} is about one coefficient, and there are {len(self._names)}. Pass param= "
                f"as one of {listing(self._names)}, or use conf_region for two jointly."
            )
        return request.target or coefficient(self._names[0], self._names)

    @method_or_methods
    def test(
        self,
        beta0: Null = 0.0,
        method: Method | None = None,
        *,
        alpha: float = 0.05,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> TestResult:
        """Test a null value of the coefficients.

        Parameters
        ----------
        beta0 : float, sequence of float, dict or str
            One value per coefficient, ``{name: value}`` to test one of several, or one linear
            restriction on the endogenous coefficients, such as ``"d1 = d2"``.
        method : str or method object, optional
            "AR", "LM", "CQLR", "CLR", "CIL", "PI", "J", "JK", "CIL0", "LM1", "LC", "GKM", "Wald"
            or "tF", in any letter case, or a ``PI``, ``CLC``, ``LM1``, ``CIL`` or ``POIS`` object.
            After ``fit(inference="auto")`` the default is the recommended test. Otherwise it is CIL
            for one regressor with several instruments, and AR in any other model.
        alpha : float
            The level of the test.
        draws : int, optional
            The number of null draws, for the tests that simulate.
        rng : int or numpy Generator, optional
            Their seed. The default is fixed, so a call always gives the same numbers.
        nuisance : {"weak", "strong"}
            For one coefficient of several, "strong" vouches that the others are well identified.
            That sharpens AR, and allows LM and CQLR.

        Returns
        -------
        TestResult
        """
        alpha = check_share("alpha", alpha)
        target, values = read_null(beta0, self._names)
        request = self._request(method, target, draws, rng, nuisance)
        param = target.name if target else None
        procedure = self._procedure(request)
        with task(f"{request.label} test"):
            outcome = procedure.outcome(values, alpha)
        plain = values.tolist()
        has_pvalue = procedure.has_pvalue
        weighted = request.label.startswith(("PI", "CLC"))  # as AR, they put all weight on J
        return TestResult(
            method=request.label,
            beta0={param: plain[0]} if param else plain[0] if len(plain) == 1 else tuple(plain),
            alpha=alpha,
            statistic=outcome.statistic,
            pvalue=outcome.pvalue if has_pvalue else None,
            pvalue_error=outcome.error,
            reject=bool(
                outcome.pvalue <= alpha
                if has_pvalue
                else outcome.statistic > outcome.critical_value()
            ),
            weight=1.0 if weighted and outcome.weight is None else outcome.weight,
            assumption=procedure.assumption,
            smallest_pvalue=outcome.smallest_pvalue,
            _names=(param,) if param else self._names,
            _find_critical_value=outcome.critical_value,
        )

    @method_or_methods
    def conf_set(
        self,
        method: Method | None = None,
        alpha: float = 0.05,
        *,
        grid: ArrayLike | None = None,
        param: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> ConfidenceSet:
        """Find every value of a coefficient that a test accepts.

        Parameters
        ----------
        method, alpha, draws, rng, nuisance
            As in ``test``. The set has coverage 1 - ``alpha``.
        grid : array_like, optional
            Report the accepted runs of these values, and warn if they hide part of the set. By
            default the whole real line is searched, or all of the bounds in a nonlinear model.
        param : str, optional
            Which coefficient, when there are several, or a combination such as ``"d1 - d2"``.

        Returns
        -------
        ConfidenceSet
        """
        alpha = check_share("alpha", alpha)
        request = self._request(method, param, draws, rng, nuisance)
        target = self._single(request, "conf_set")
        points = None if grid is None else np.unique(check_vector("grid", grid))
        procedure = self._procedure(request)
        with task(f"{request.label} set"):
            if (request, alpha) not in self._sets:
                intervals = procedure.intervals(alpha)
                window, limits = partial(self._plot_range, target), self._range(target)
                touches = np.isin(intervals, limits) & np.isfinite(intervals)
                self._sets[request, alpha] = ConfidenceSet(
                    intervals,
                    request.label,
                    alpha,
                    target.name,
                    procedure.assumption,
                    bool(touches.any()),
                    assess(procedure, intervals, alpha, window, limits),
                )
            whole = self._sets[request, alpha]
            if points is None:
                return whole
            accepted = procedure.accepts(points[:, None], alpha)
        return replace(whole, intervals=runs_on_grid(points, accepted, whole.intervals))

    @method_or_methods
    def conf_region(
        self,
        method: Method | None = None,
        alpha: float = 0.05,
        *,
        grid: RegionGrid | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> ConfidenceRegion:
        """Find the joint confidence region of a model with two coefficients.

        Parameters
        ----------
        method, alpha, draws, rng, nuisance
            As in ``test``.
        grid : pair of array_like, optional
            The values of each coefficient at which to draw the region and measure its area.

        Returns
        -------
        ConfidenceRegion
        """
        alpha = check_share("alpha", alpha)
        if len(self._names) != 2:
            raise WeakIVError(
                f"conf_region needs exactly two coefficients, and the model has "
                f"{listing(self._names)}. Use conf_set."
            )
        request = self._request(method, None, draws, rng, nuisance)
        procedure = self._procedure(request)
        evaluate: Callable[[], tuple] = partial(self._survey, procedure, alpha)
        if grid is not None:
            axes = read_axes(grid, self._names)
            evaluate = partial(tuple, (axes, accepted_on(procedure, axes, alpha)))
        reaches = self._region_is_open(procedure, alpha)
        touches = reaches and not self._setting.linear
        return ConfidenceRegion(
            request.label,
            alpha,
            self._names,
            not reaches,
            touches,
            procedure,
            self._limits,
            evaluate,
        )

    @method_or_methods
    def pvalue_curve(
        self,
        betas: ArrayLike,
        method: Methods | None = None,
        *,
        alpha: float = 0.05,
        param: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> pd.DataFrame:
        """Compute p-values at many null values.

        Parameters
        ----------
        betas : array_like
            The null values; for a joint test of several coefficients, a row for each null.
        method : str, method object, or a list of them, optional
        alpha, draws, rng, nuisance
            As in ``test``. ``alpha`` matters only to PI.
        param : str, optional
            Which coefficient, when there are several.

        Returns
        -------
        DataFrame
            A row per null value and a column per method.
        """
        alpha = check_share("alpha", alpha)
        requests = self._requests(method, param, Options(draws=draws, rng=rng, nuisance=nuisance))
        if param is None and len(self._names) > 1:
            values = check_array("betas", betas)
            if values.ndim != 2 or values.shape[1] != len(self._names) or not values.size:
                raise WeakIVError(
                    f"betas needs a column for each of {listing(self._names)}, and has shape "
                    f"{values.shape}. For one coefficient, pass param=."
                )
            index = pd.MultiIndex.from_arrays(values.T, names=self._names)
        else:
            values = check_vector("betas", betas)[:, None]
            index = pd.Index(values[:, 0], name="beta0")
        procedures = {label: self._procedure(request) for label, request in requests.items()}
        with task("p-values"):
            return pd.DataFrame({n: p.pvalues(values, alpha) for n, p in procedures.items()}, index)

    def _requests(
        self, methods: Methods | None, param: str | None, options: Options
    ) -> dict[str, Request]:
        """A request for each method, under the name that the user knows it by."""
        listed = [self._default_method] if methods is None else registry.as_list(methods)
        requests = [self._request(method, param, **options) for method in listed]
        return {registry.spelled(m, r.label): r for m, r in zip(listed, requests, strict=True)}
