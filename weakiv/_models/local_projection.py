"""Local projections with instruments: one IV regression for each horizon."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar

import numpy as np
import pandas as pd

from weakiv._checks import check_count, choose
from weakiv._errors import WeakIVError, collect_warnings, warn
from weakiv._estimation.covariances import OPTIONS, kind_of
from weakiv._estimation.covariances.kernel import automatic_lags
from weakiv._models.iv import IVModel, callers_scope
from weakiv._progress import task
from weakiv._report.local_projection import runs
from weakiv._results.iv import IVResults, NormalisedHorizon
from weakiv._results.local_projection import LocalProjectionResults
from weakiv._sample import columns as col
from weakiv._sample.build import build_sample
from weakiv._sample.local_projection import LeadsAndLags
from weakiv._sample.parts import named_or_given
from weakiv._types import Columns, InferenceName

T = TypeVar("T")
_SUMMED = {"y1": (True, False), "both": (True, True)}


class _Horizon(IVModel):
    """A regressor may be its own instrument, as under Blanchard and Perotti's timing."""

    _allows_exact_first_stage = True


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
        frame = None if data is None else col.as_frame(data)
        arguments = {"y1": y1, "y2": y2, "X": X, "Z": Z, "time": time, "panel": panel}
        series = LeadsAndLags(arguments | {"lagged": lagged}, frame, callers_scope())
        listed, lags = (
            _read_horizons(horizons, series.total),
            check_count("lags", lags, 0, series.total),
        )
        if lagged is not None and not lags:
            raise WeakIVError("lags=0 would ignore lagged. Remove it, or ask for some lags.")
        sums = (False, False) if cumulative is None else choose("cumulative", cumulative, _SUMMED)
        if keywords.get("missing", "drop") != "drop":  # the ends of the series are always lost
            _check_complete(arguments, series, frame, keywords)
        X, frame = _with_lags(X, list(series.lags(lags)), frame)
        keywords, widens = _covariance_keywords(keywords, series, time, panel)
        ((name, outcome),), instruments = series.y1, [series.column(*z) for z in series.Z]

        def build(h: int) -> IVModel | NormalisedHorizon:
            label = f"{name}(t{'..t' * (sums[0] and h > 0)}{f'+{h}' * (h > 0)})"
            ahead = series.column(label, series.ahead(outcome, h, sums[0]))
            regressors = [
                series.column(n, series.ahead(v, h * sums[1], True)) for n, v in series.y2
            ]
            same = [ahead.equals(regressor) for regressor in regressors]
            if any(same):
                return NormalisedHorizon._of(
                    label, tuple(n for n, _ in series.y2), same.index(True)
                )
            options = dict(keywords)
            if widens and h + 1 > automatic_lags(series.time.nunique()):
                options["maxlags"] = h + 1
            return _Horizon(ahead, regressors, X, instruments, frame, **options)

        self._models = _at_each(listed, build)
        lagged_names = tuple(n for n, _ in series.lagged) if lags else ()
        self._about = (name, cumulative and cumulative.lower(), lags, lagged_names)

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


def _check_complete(
    arguments: Mapping[str, object],
    series: LeadsAndLags,
    frame: pd.DataFrame | None,
    keywords: dict[str, Any],
) -> None:
    """Apply ``missing`` to the series as they were given."""
    columns = [series.column(*named) for named in (*series.Z, *series.lagged)]
    others = {role: keywords.get(role) for role in ("groups", "weights", "absorb")}
    given = {
        **arguments,
        **others,
        "Z": columns,
        "panel": arguments["panel"] if series.controls_lag else None,
    }
    build_sample(given, frame, callers_scope(), True, keywords.pop("missing"))


def _with_lags(
    X: Columns, lags: list[pd.Series], frame: pd.DataFrame | None
) -> tuple[Columns, pd.DataFrame | None]:
    """Add the lags to the controls. A formula stays one, so that its dummies follow each sample."""
    if not isinstance(X, str) or frame is None or col.is_name(X, frame):
        given = named_or_given("X", [X] if isinstance(X, str) else X, frame)
        return [*given, *lags], frame
    named = {str(lag.name).replace("`", ""): lag.to_numpy() for lag in lags}
    added = pd.DataFrame(named, index=frame.index, columns=list(named))
    frame = pd.concat([frame.drop(columns=list(named), errors="ignore"), added], axis=1)
    return " + ".join(filter(None, [X.strip(), *(f"`{name}`" for name in named)])), frame


def _covariance_keywords(
    keywords: dict[str, Any], series: LeadsAndLags, time: Columns, panel: Columns
) -> tuple[dict[str, Any], bool]:
    """Pass time and panel on where they are needed; and whether a kernel must widen with h."""
    asked = [name for name in OPTIONS if keywords.get(name) is not None]
    if panel is not None and not asked and not keywords.get("cov_type") and series.shares_shocks():
        keywords["groups"] = time
    kind = kind_of(keywords.get("cov_type"), asked, "HC1")
    if "time" in kind.allowed_options or series.controls_lag:
        keywords["time"] = series.time if time is None else time
    if "time" in kind.allowed_options and "groups" in kind.required_options:
        keywords.setdefault("groups", panel)
    if series.controls_lag:
        keywords["panel"] = panel
    return keywords, "maxlags" in kind.allowed_options and "maxlags" not in asked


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
        where = np.unique(where).tolist()
        warn(f"At horizon{'s' * (len(where) > 1)} {runs(where)}: {message}", category)
    return done
