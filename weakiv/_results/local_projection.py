"""The results of a local projection."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from weakiv._checks import check_flag, check_share
from weakiv._errors import WeakIVError, listing, unknown
from weakiv._inference.request import Method
from weakiv._progress import task
from weakiv._report import local_projection
from weakiv._report.local_projection import runs
from weakiv._results.arguments import Options
from weakiv._results.iv import IVResults, NormalisedHorizon
from weakiv._storage import files
from weakiv._storage.state import Stored
from weakiv._types import Nuisance, Seed
from weakiv._values.outcomes import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from weakiv._report.summary import Summary


@dataclass(frozen=True, repr=False, eq=False)
class LocalProjectionResults(Stored, Mapping[int, IVResults], tag="LocalProjection"):
    """A fitted ``LocalProjection``. It maps each horizon to its own ``IVResults``: ``res[h]``."""

    _fits: dict[int, IVResults]
    _outcome: str
    _cumulative: str | None
    _lags: int
    _lagged: tuple[str, ...]

    def __getitem__(self, horizon: int) -> IVResults:
        if horizon not in self._fits:
            raise KeyError(f"Horizon {horizon!r} was not fitted. There are {runs(self._fits)}.")
        return self._fits[horizon]

    def __iter__(self) -> Iterator[int]:
        return iter(self._fits)

    def __len__(self) -> int:
        return len(self._fits)

    @property
    def _names(self) -> tuple[str, ...]:
        return next(iter(self.values()))._names

    @property
    def _index(self) -> pd.Index:
        return pd.Index(list(self), name="horizon")

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The estimate at each horizon: a Series, or with several regressors a column for each."""
        rows = [fit.params.to_numpy()[-len(self._names) :] for fit in self.values()]
        return pd.DataFrame(rows, self._index, self._names).squeeze(axis="columns")

    def _regressor(self, param: str | None) -> str:
        if param is None and len(self._names) > 1:
            raise WeakIVError(f"Pass param= as one of the regressors {listing(self._names)}.")
        if param is not None and param not in self._names:
            raise unknown("coefficient", param, self._names)
        return param or self._names[0]

    def conf_sets(
        self,
        method: Method | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        param: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> pd.Series:
        """Find the confidence set of the response at each horizon.

        Parameters
        ----------
        method : str or method object, optional
            By default each horizon's recommended test.
        alpha : float
            One less the coverage.
        simultaneous : bool
            Cover the whole path at once, by dividing ``alpha`` among the horizons.
        param, draws, rng, nuisance
            As in ``IVResults.conf_set``.

        Returns
        -------
        Series of ConfidenceSet
            Indexed by horizon.
        """
        level = check_share("alpha", alpha)
        if check_flag("simultaneous", simultaneous):
            level /= len(self)
        name, options = self._regressor(param), Options(draws=draws, rng=rng, nuisance=nuisance)

        def one(fit: IVResults) -> ConfidenceSet:
            chosen = fit.recommended if method is None else method
            return fit.conf_set(chosen, level, param=name, **options)

        with task("Confidence sets"):
            return pd.Series([one(fit) for fit in self.values()], self._index, object, name)

    def _path(
        self, method: Method | None, alpha: float, simultaneous: bool, name: str, options: Options
    ) -> local_projection.ResponsePath:
        sets, steps = self.conf_sets(method, alpha, simultaneous, param=name, **options), []
        for h, fit in self.items():
            if isinstance(fit, NormalisedHorizon):
                steps.append(local_projection.HorizonRow(h, float(fit.params[name]), 0.0, sets[h]))
                continue
            at, strength = self._names.index(name), fit._post.first_stage_table().columns
            heading = next(
                (key for key in local_projection.STRENGTHS if key in strength), next(iter(strength))
            )
            critical = strength["critical value"][at] if heading == "effective F" else np.nan
            value, error, F = fit.params[name], fit.bse[name], strength[heading][at]
            steps.append(
                local_projection.HorizonRow(
                    h, value, error, sets[h], fit._info, heading, F, critical
                )
            )
        about = self._outcome, name, self._cumulative, self._lags, self._lagged
        used = (
            fit._inference.estimator
            for fit in self.values()
            if not isinstance(fit, NormalisedHorizon)
        )
        return local_projection.ResponsePath(
            *about, alpha, simultaneous, steps, "/".join(dict.fromkeys(used)) or "2SLS"
        )

    def summary(
        self,
        method: Method | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        *,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> Summary:
        """Report each horizon's estimate, confidence set and first stage.

        Parameters
        ----------
        method, alpha, simultaneous, draws, rng, nuisance
            As in ``conf_sets``.

        Returns
        -------
        statsmodels Summary
        """
        options = Options(draws=draws, rng=rng, nuisance=nuisance)
        paths = [self._path(method, alpha, simultaneous, name, options) for name in self._names]
        return local_projection.summary(paths)

    def plot(
        self,
        method: Method | None = None,
        alpha: float = 0.05,
        simultaneous: bool = False,
        ax: Axes | None = None,
        *,
        param: str | None = None,
        draws: int | None = None,
        rng: Seed = None,
        nuisance: Nuisance = "weak",
    ) -> Axes:
        """Plot the response with every piece of its sets, above the strength of the first stage.

        Parameters
        ----------
        method, alpha, simultaneous, param, draws, rng, nuisance
            As in ``conf_sets``.
        ax : matplotlib Axes, optional
            It gives up its lowest quarter to the first stage.

        Returns
        -------
        matplotlib Axes
            Those of the response.
        """
        options = Options(draws=draws, rng=rng, nuisance=nuisance)
        path = self._path(method, alpha, simultaneous, self._regressor(param), options)
        return local_projection.draw(path, ax)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write every horizon to one file, which ``weakiv.load`` opens.

        Parameters
        ----------
        path : str or path-like
        """
        files.write(self, path)

    def __repr__(self) -> str:
        return f"<LocalProjectionResults: {self._outcome} at horizons {runs(self)}. See .summary()>"

    def _repr_html_(self) -> str:
        return self.summary().as_html()
