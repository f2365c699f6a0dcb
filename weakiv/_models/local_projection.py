"""Local projections with instruments: one IV regression for each horizon."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterable
from typing import Any, Literal, TypeVar

from weakiv._checks import check_count, check_keywords, choose, keywords_of, suggests_keywords
from weakiv._errors import WeakIVError, collect_warnings, warn
from weakiv._models.horizon import HorizonBuilder, HorizonModel
from weakiv._models.iv import IVModel
from weakiv._progress import task
from weakiv._report.local_projection import runs
from weakiv._results.iv import IVResults, NormalisedHorizon
from weakiv._results.local_projection import LocalProjectionResults
from weakiv._sample.columns import as_frame
from weakiv._sample.local_projection import LeadsAndLags
from weakiv._sample.reading import Reader
from weakiv._types import Columns, InferenceName

T = TypeVar("T")
_SUMMED = {"y1": (True, False), "both": (True, True)}


class _Horizon(IVModel):
    """A horizon as weakiv 0.2 pickled it, with rows of its own."""


class LocalProjection:
    """Impulse responses and cumulative multipliers, with instruments that may be weak.

    Each horizon h regresses y1 at t + h on y2 at t, given X and lags. Leads and lags follow
    ``time`` within ``panel``, and are made before any row is dropped. Each horizon uses every row
    that it has.

    Parameters
    ----------
    y1, y2, X, Z, data
        As in ``IVModel``. X and Z are dated t.
    horizons : int or list of int
        The last horizon, for all from 0 to there, or the horizons themselves.
    lags : int
        How many lags of each ``lagged`` series are controls.
    lagged : formula, list of names, or array, optional
        The series whose lags are controls. By default they are y1, y2 and Z.
    cumulative : {None, "y1", "both"}
        "y1" sums the outcome from t to t + h, which turns growth rates into a level. "both" sums
        y2 as well, which gives a multiplier.
    time : name or array, optional
        Integers, dates or periods. Without it, the rows are consecutive periods.
    panel : name or array, optional
        The unit's id. For unit effects, pass it as ``absorb`` too.
    **keywords
        The other keywords of ``IVModel``. The covariance is White's by default, or clustered by
        period where the units of a panel share their shocks. A kernel has at least h + 1 lags
        unless ``maxlags`` is given.
    """

    _passes_keywords_to = IVModel

    def __init__(
        self,
        y1: Columns,
        y2: Columns,
        X: Columns = None,
        Z: Columns = None,
        data: object = None,
        *,
        horizons: int | Iterable[int],
        lags: int,
        lagged: Columns = None,
        cumulative: Literal["y1", "both"] | None = None,
        time: Columns = None,
        panel: Columns = None,
        **keywords: Any,
    ) -> None:
        check_keywords("LocalProjection", keywords, keywords_of(LocalProjection))
        named = {"time": time, "panel": panel, **keywords}
        bound = inspect.signature(IVModel).bind(y1, y2, X, Z, **named)
        bound.apply_defaults()
        frame = None if data is None else as_frame(data)
        with task("Preparing the sample"):
            reader = Reader({**bound.arguments, "lagged": lagged}, frame)
            given = reader.variables()
            listed = _read_horizons(horizons, given.total)
            lags = check_count("lags", lags, 0, given.total)
            if lagged is not None and not lags:
                raise WeakIVError("lags=0 would ignore lagged. Remove it, or ask for some lags.")
            sums = (
                (False, False) if cumulative is None else choose("cumulative", cumulative, _SUMMED)
            )
            series = LeadsAndLags.read(reader, given, lags, sums, listed)
            builder = HorizonBuilder(series, reader, data)
        self._models: dict[int, IVModel | NormalisedHorizon] = {}
        for h in listed:
            own = series.own_response(h)
            if own is None:
                self._models[h] = HorizonModel(builder, h)
            else:
                self._models[h] = NormalisedHorizon._of(
                    series.label(h), series.regressor_names, own
                )
        self._about = (
            series.outcome_name,
            cumulative and cumulative.lower(),
            lags,
            series.lagged_names,
        )
        # Building a horizon costs about as much as fitting it, and none is kept. So the others are
        # checked now only if the last or the first has something to report.
        fitted = [h for h, model in self._models.items() if isinstance(model, HorizonModel)]
        if not all(builder.is_sound(h) for h in fitted[-1:] + fitted[:1]):
            _at_each(fitted, builder.give_warnings)

    @suggests_keywords
    def fit(
        self, *, use_t: bool = False, inference: InferenceName = "null-imposed"
    ) -> LocalProjectionResults:
        """Fit every horizon.

        Parameters
        ----------
        use_t : bool
            As in ``IVModel.fit``.
        inference : {"null-imposed", "auto", "asymptotic", "wild"}
            The default imposes the null, which holds the size when shocks are few and large.
            "auto" also allows for many lags.

        Returns
        -------
        LocalProjectionResults
        """

        def fit(h: int) -> IVResults:
            model = self._models[h]
            return (
                model.fit(use_t=use_t, inference=inference) if isinstance(model, IVModel) else model
            )

        return LocalProjectionResults(_at_each(self._models, fit), *self._about)

    def __repr__(self) -> str:
        return f"<LocalProjection: {self._about[0]} at horizons {runs(self._models)}. See .fit()>"


def _read_horizons(horizons: int | Iterable[int], rows: int) -> list[int]:
    if not isinstance(horizons, Iterable):
        return list(range(check_count("horizons", horizons, 0, rows) + 1))
    listed = sorted({check_count("each of horizons", h, 0, rows) for h in horizons})
    if not listed:
        raise WeakIVError("horizons is empty. Pass the last horizon, or a list of them.")
    return listed


def _at_each(horizons: Iterable[int], work: Callable[[int], T]) -> dict[int, T]:
    """Name the horizon in an error, and give each kind of warning once for all that it concerns."""
    done: dict[int, T] = {}
    said: dict[tuple[type[Warning], str], tuple[str, list[int]]] = {}
    with task("Horizons"):
        for h in horizons:
            with collect_warnings() as caught:
                try:
                    done[h] = work(h)
                except WeakIVError as error:
                    raise type(error)(f"At horizon {h}: {error}") from None
            for category, remark in caught:
                said.setdefault((category, remark.topic), (remark.text, []))[1].append(h)
    for (category, _), (message, where) in said.items():
        where = sorted(set(where))
        noun = "horizon" if len(where) == 1 else "horizons"
        warn(f"At {noun} {runs(where)}: {message}", category)
    return done
