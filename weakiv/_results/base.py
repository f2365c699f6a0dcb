"""The calls that every fitted model shares: tests, sets, regions, curves and plots."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd

from weakiv._checks import check_array, check_number, check_share, check_vector, choose
from weakiv._engines import registry
from weakiv._engines.base import Engine
from weakiv._errors import WeakIVError, listing, unknown
from weakiv._inversion.procedure import Procedure
from weakiv._progress import task
from weakiv._reduced.nulls import Draws, Setting, read_draws
from weakiv._report import plots
from weakiv._results.region import Axes, ConfidenceRegion, accepted_on, read_axes
from weakiv._results.values import ConfidenceSet, TestResult, runs_on_grid


@dataclass(frozen=True)
class Request:
    """A checked choice of test. ``index`` picks one coefficient of several."""

    method: Engine | str
    index: int | None
    draws: Draws
    nuisance: str
    label: str


class Results(ABC):
    """Inference on the coefficients named in ``_names``."""

    _names: tuple[str, ...]
    #: Methods that are not engines, and that ``_procedure`` receives by name.
    _other_methods: tuple[str, ...] = ()
    #: The names that this kind of model's literature gives some of the tests.
    _labels: ClassVar[dict[str, str]] = {}

    @property
    @abstractmethod
    def _setting(self) -> Setting: ...

    @property
    @abstractmethod
    def _default_method(self) -> str: ...

    @abstractmethod
    def _procedure(self, request: Request) -> Procedure: ...

    @abstractmethod
    def _neighbourhood(self, index: int) -> tuple[float, float]:
        """A range of one coefficient worth plotting when no set has finite ends."""

    @abstractmethod
    def _region_is_open(self, procedure: Procedure, alpha: float) -> bool:
        """Whether the region reaches infinity or the bounds."""

    @abstractmethod
    def _survey(self, procedure: Procedure, alpha: float) -> tuple[Axes, np.ndarray]:
        """Choose a grid that shows the region, and evaluate the test on it."""

    @property
    def _recommended(self) -> str:
        return self._default_method

    @property
    def _limits(self) -> np.ndarray:
        return np.tile([-np.inf, np.inf], (len(self._names), 1))

    @cached_property
    def _sets(self) -> dict[Any, ConfidenceSet]:
        return {}

    def _request(self, method: Any, param: Any, draws: Any, rng: Any, nuisance: Any) -> Request:
        if param is not None and param not in self._names:
            raise unknown("coefficient", param, self._names)
        method = self._default_method if method is None else method
        found = registry.look_up(method, self._other_methods)
        label = found if isinstance(found, str) else found.label
        return Request(
            found,
            self._names.index(param) if param is not None and len(self._names) > 1 else None,
            read_draws(draws, rng),
            choose("nuisance", nuisance, {"weak": "weak", "strong": "strong"}),
            self._labels.get(label, label),
        )

    def _single(self, request: Request, call: str) -> int:
        """The position of the one coefficient that a set or a curve is about."""
        if request.index is None and len(self._names) > 1:
            raise WeakIVError(
                f"{call} is about one coefficient, and there are {len(self._names)}. Pass param= "
                f"as one of {listing(self._names)}, or use conf_region for two jointly."
            )
        return request.index or 0

    def _read_null(self, beta0: Any) -> tuple[str | None, np.ndarray]:
        """The coefficient under test, or None for all of them, and the null values."""
        names = self._names
        if isinstance(beta0, pd.Series) and beta0.index.dtype.kind not in "iu":
            beta0 = beta0.to_dict()
        if isinstance(beta0, Mapping):
            for name in beta0:
                if name not in names:
                    raise unknown("coefficient in beta0:", name, names)
            if len(beta0) not in (1, len(names)):
                raise WeakIVError(f"beta0 must name one coefficient or all of {listing(names)}.")
            values = np.array(
                [check_number(f"beta0[{n!r}]", beta0[n]) for n in names if n in beta0]
            )
            return (None if len(values) == len(names) else next(iter(beta0))), values
        if np.ndim(beta0) == 0:
            value = check_number("beta0", beta0)
            # The default of 0 means that every coefficient is zero; no other number is spread.
            values = np.full(len(names) if value == 0 else 1, value)
        else:
            values = check_vector("beta0", beta0)
        if len(values) != len(names):
            raise WeakIVError(
                f"beta0 has {len(values)} value(s), {values.tolist()}, for the {len(names)} "
                f"coefficient(s) {listing(names)}. Give one for each, or {{name: value}} for one."
            )
        return None, values

    def test(
        self,
        beta0: Any = 0.0,
        method: Any = None,
        *,
        alpha: float = 0.05,
        draws: int | None = None,
        rng: Any = None,
        nuisance: str = "weak",
    ) -> TestResult:
        """Test a null value of the coefficients.

        Parameters
        ----------
        beta0 : float, sequence of float, or dict
            One value per coefficient, or ``{name: value}`` to test one of several.
        method : str or method object, optional
            "AR", "LM", "CQLR", "CLR", "CIL", "PI", "J", "JK", "CIL0", "LM1", "Wald" or "tF", in
            any letter case, or a ``PI``, ``CLC`` or ``LM1`` object. The default is CIL for one
            regressor with several instruments, and otherwise AR.
        alpha : float
            The level of the test.
        draws : int, optional
            The number of null draws, for the tests that simulate.
        rng : int or numpy Generator, optional
            Their seed. The default is fixed, so a call always gives the same numbers.
        nuisance : {"weak", "strong"}
            For one coefficient of several, "strong" vouches that the others are well identified.

        Returns
        -------
        TestResult
        """
        alpha = check_share("alpha", alpha)
        param, values = self._read_null(beta0)
        request = self._request(method, param, draws, rng, nuisance)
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

    def conf_set(
        self,
        method: Any = None,
        alpha: float = 0.05,
        *,
        grid: Any = None,
        param: str | None = None,
        draws: int | None = None,
        rng: Any = None,
        nuisance: str = "weak",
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
            Which coefficient, when there are several.

        Returns
        -------
        ConfidenceSet
        """
        alpha = check_share("alpha", alpha)
        request = self._request(method, param, draws, rng, nuisance)
        index = self._single(request, "conf_set")
        points = None if grid is None else np.unique(check_vector("grid", grid))
        procedure = self._procedure(request)
        with task(f"{request.label} set"):
            if (request, alpha) not in self._sets:
                intervals = procedure.intervals(alpha)
                touches = np.isin(intervals, self._limits[index]) & np.isfinite(intervals)
                self._sets[request, alpha] = ConfidenceSet(
                    intervals,
                    request.label,
                    alpha,
                    self._names[index],
                    procedure.assumption,
                    bool(touches.any()),
                )
            whole = self._sets[request, alpha]
            if points is None:
                return whole
            accepted = procedure.accepts(points[:, None], alpha)
        return replace(whole, intervals=runs_on_grid(points, accepted, whole.intervals))

    def conf_region(
        self,
        method: Any = None,
        alpha: float = 0.05,
        *,
        grid: Any = None,
        draws: int | None = None,
        rng: Any = None,
        nuisance: str = "weak",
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
        evaluate: Callable[[], Any] = partial(self._survey, procedure, alpha)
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

    def pvalue_curve(
        self,
        betas: Any,
        method: Any = None,
        *,
        alpha: float = 0.05,
        param: str | None = None,
        draws: int | None = None,
        rng: Any = None,
        nuisance: str = "weak",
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
        requests = self._requests(method, param, draws, rng, nuisance)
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

    def _requests(self, methods: Any, param: Any, *options: Any) -> dict[str, Request]:
        """A request for each method, under the name that the user knows it by."""
        listed = [self._default_method] if methods is None else registry.as_list(methods)
        requests = [self._request(method, param, *options) for method in listed]
        return {registry.spelled(m, r.label): r for m, r in zip(listed, requests, strict=True)}

    def _plotted_methods(self) -> list[str]:
        return [self._default_method]

    def plot(
        self,
        methods: Any = None,
        alpha: float = 0.05,
        ax: Any = None,
        *,
        param: str | None = None,
        draws: int | None = None,
        rng: Any = None,
        nuisance: str = "weak",
    ) -> Any:
        """Plot p-value curves, with α and the confidence sets marked.

        Parameters
        ----------
        methods : str, method object, or a list of them, optional
            By default AR and, where they differ from it, CLR and CIL.
        alpha, param, draws, rng, nuisance
            As in ``conf_set``.
        ax : matplotlib Axes, optional

        Returns
        -------
        matplotlib Axes
        """
        listed = self._plotted_methods() if methods is None else methods
        requests = self._requests(listed, param, draws, rng, nuisance)
        index = self._single(next(iter(requests.values())), "plot")
        options = {"param": param, "draws": draws, "rng": rng, "nuisance": nuisance}
        with task("Plot"):
            sets = {n: self.conf_set(r.method, alpha, **options) for n, r in requests.items()}
            betas = plots.plot_points(list(sets.values()), self._neighbourhood(index))
            low, high = self._limits[index]
            betas = betas[(betas > low) & (betas < high)]

            def curve(label: str) -> np.ndarray | None:
                procedure = self._procedure(requests[label])
                return procedure.pvalues(betas[:, None], alpha) if procedure.has_pvalue else None

            return plots.draw_curves(betas, sets, curve, ax)
