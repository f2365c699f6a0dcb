"""The summary and the figure of a local projection."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from weakiv._errors import counted
from weakiv._report import notes, plots
from weakiv._report.layout import Cell, Grid
from weakiv._text import joined, number, percent, statistic
from weakiv._values.fit_info import FitInfo
from weakiv._values.outcomes import ConfidenceSet

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from weakiv._report.summary import Summary

#: The measure of strength to show, in order of preference.
STRENGTHS = ("effective F", "conditional F")
#: An end further than this many typical spans from the rest would flatten the figure.
_FAR = 2.0
_BAND = "#0b5394"


def runs(horizons: Iterable[int]) -> str:
    """Sorted whole numbers, as in "0 to 4, 8 and 12"."""
    values = np.array(list(horizons))
    parts = np.split(values, np.flatnonzero(np.diff(values) > 1) + 1)
    texts = [[f"{p[0]} to {p[-1]}"] if len(p) > 2 else list(map(str, p)) for p in parts]
    return joined([text for some in texts for text in some])


@dataclass(frozen=True)
class HorizonRow:
    """One horizon. It has no ``sample`` if its response is known exactly."""

    horizon: int
    estimate: float
    error: float
    accepted: ConfidenceSet
    sample: FitInfo | None = None
    measure: str = ""
    strength: float = math.nan
    critical: float = math.nan


@dataclass(frozen=True)
class ResponsePath:
    """The response to one regressor."""

    outcome: str
    regressor: str
    cumulative: str | None
    lags: int
    lagged: Sequence[str]
    alpha: float
    simultaneous: bool
    steps: Sequence[HorizonRow]
    estimator: str

    @property
    def fitted(self) -> list[HorizonRow]:
        return [step for step in self.steps if step.sample]

    @property
    def coverage(self) -> str:
        tests = "/".join(dict.fromkeys(step.accepted.method for step in self.fitted))
        return " ".join(
            filter(None, [percent(1 - self.alpha), "simultaneous" * self.simultaneous, tests])
        )

    @property
    def measure(self) -> str:
        return next((step.measure for step in self.fitted), "F")


def _by_horizon(path: ResponsePath, say: Callable[[FitInfo], Iterable[str | None]]) -> list[str]:
    """Each thing that is said, once, with its horizons. The first one's figures stand for all."""
    said: dict[str, tuple[str, list[int]]] = {}
    for step in path.fitted:
        assert step.sample is not None
        for text in filter(None, say(step.sample)):
            topic = step.sample.topics.get(text, text)
            said.setdefault(topic, (text, []))[1].append(step.horizon)
    return [f"h = {runs(where)}: {text}" for text, where in said.values()]


def _across(path: ResponsePath, read: Callable[[FitInfo], str]) -> str:
    """What the horizons have in common, or else the first and the last."""
    found = [(step.horizon, read(step.sample)) for step in path.fitted if step.sample]
    if len({text for _, text in found}) < 2:
        return found[0][1] if found else ""
    return "; ".join(f"{text} (h = {h})" for h, text in (found[0], found[-1]))


def _grid(path: ResponsePath) -> Grid:
    header = ["h", path.estimator, "std err", f"{path.coverage} set", path.measure, "rows"]
    rows: list[list[Cell]] = []
    for step in path.steps:
        rest: list[Cell] = ["", "exact", "", ""]
        if step.sample:
            rest = [
                number(step.error),
                step.accepted,
                statistic(step.strength),
                f"{step.sample.nobs:,}",
            ]
        rows.append([str(step.horizon), number(step.estimate), *rest])
    return Grid(header, rows, "rrrlrr")


def summary(paths: Sequence[ResponsePath]) -> Summary:
    """A table of horizons for each regressor."""
    from weakiv._report.summary import Summary
    from weakiv._report.summary_content import described

    path, summed = paths[0], ", summed from t to t + h"
    about = {
        "Outcome": path.outcome + (summed if path.cumulative else " at t + h"),
        "Endogenous": ", ".join(p.regressor for p in paths)
        + (summed if path.cumulative == "both" else " at t"),
        "Lags": f"{path.lags} of {joined(path.lagged)}" if path.lagged else "none",
        "Absorbed": _across(path, lambda sample: ", ".join(name for name, _ in sample.effects)),
        "Weights": _across(path, lambda sample: sample.weights or ""),
        "Covariance": _across(path, lambda sample: sample.covariance),
        "Inference": _across(path, lambda sample: sample.inference),
    }
    grids = [described({key: value for key, value in about.items() if value})]
    for each in paths:
        grids += [described({"Response to": each.regressor})] * (len(paths) > 1) + [_grid(each)]
    remarks = [
        f"The standard errors are those of {path.estimator}, and are not reliable with weak "
        "instruments."
    ]
    if path.simultaneous:
        remarks.append(
            f"The sets cover all {counted(len(path.steps), 'horizon')} at once: each has the level "
            f"{path.alpha:g}/{len(path.steps)}."
        )
    if weak := [step.horizon for step in path.fitted if step.strength <= step.critical]:
        remarks.append(f"h = {runs(weak)}: {notes.verdict(path.measure, False)}")
    remarks += notes.set_notes([step.accepted for each in paths for step in each.steps])
    remarks += _by_horizon(path, lambda sample: [sample.choice, *notes.sample_notes(sample)])
    alerts = _by_horizon(path, lambda sample: [sample.small_sample])
    return Summary("Local projections, robust to weak instruments", grids, remarks, alerts)


def _window(path: ResponsePath) -> tuple[float, float]:
    """A range that holds every end but the far ones."""
    ends = [end for step in path.steps for piece in step.accepted.intervals for end in piece]
    values = np.array([*ends, *(step.estimate for step in path.steps)])
    values = np.append(values[np.isfinite(values)], 0.0)
    low, high = np.quantile(values, [0.15, 0.85])
    values = values[abs(values - (low + high) / 2) <= (_FAR + 0.5) * (high - low)]
    pad = 0.12 * (np.ptp(values) or 1)
    return float(values.min() - pad), float(values.max() + pad)


def draw(path: ResponsePath, ax: Axes | None) -> Axes:
    """A bar for each piece of each set. Nothing is filled in between pieces or horizons."""
    ax = plots.axes(ax)
    figure, place = ax.figure, ax.get_subplotspec()
    if place is None:
        below = ax.inset_axes((0, -0.4, 1, 0.3), sharex=ax)
    else:
        split = place.subgridspec(2, 1, height_ratios=[3, 1], hspace=0.05)
        ax.set_subplotspec(split[0])
        below = figure.add_subplot(split[1], sharex=ax)
    (bottom, top), horizons = _window(path), [step.horizon for step in path.steps]
    inset = 0.025 * (top - bottom)
    edges = (bottom + inset, top - inset)
    for step in path.steps:
        h = step.horizon
        for piece in step.accepted.intervals:
            low, high = np.clip(piece, *edges)
            ax.vlines(h, low, high, color=_BAND, alpha=0.45, linewidth=5, label="accepted")
            for end in {end for end in piece if not edges[0] <= end <= edges[1]}:
                ax.scatter(
                    h,
                    edges[end > edges[1]],
                    marker="v^"[end > edges[1]],
                    facecolors=_BAND if math.isinf(end) else "white",
                    edgecolors=_BAND,
                    zorder=4 if math.isinf(end) else 3,
                    label="unbounded" if math.isinf(end) else "ends off the scale",
                )
        if not step.accepted.intervals:
            ax.scatter(h, edges[0], marker="x", color=_BAND, label="empty set")
    estimates = [step.estimate for step in path.steps]
    ax.plot(
        horizons,
        estimates,
        color="black",
        marker="o",
        markersize=3,
        linewidth=1,
        label=path.estimator,
    )
    ax.axhline(0, color="0.55", linewidth=0.8, zorder=0)
    y1, y2 = plots.literal(path.outcome), plots.literal(path.regressor)
    what = "Cumulative response" if path.cumulative else "Response"
    what, of = (
        ("Multiplier", f"{y2} on {y1}") if path.cumulative == "both" else (what, f"{y1} to {y2}")
    )
    ax.set(ylim=(bottom, top), ylabel=what)
    ax.set_title(f"{what} of {of}, with {path.coverage} sets", pad=24)
    marks = {label: mark for mark, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    above = {"loc": "lower center", "bbox_to_anchor": (0.5, 0.99), "fontsize": "small"}
    ax.legend(marks.values(), marks, frameon=False, ncols=len(marks), **above)
    ax.tick_params(labelbottom=False)

    strengths = [step.strength if math.isfinite(step.strength) else math.nan for step in path.steps]
    below.plot(horizons, strengths, color="black", marker="o", markersize=3, linewidth=1)
    if np.isfinite(critical := [step.critical for step in path.steps]).any():
        below.plot(
            horizons, critical, color="0.4", linestyle="--", linewidth=1, label="critical value"
        )
        below.legend(frameon=False, fontsize="small")
    below.set(xlabel="Horizon", ylabel=path.measure)
    below.set_ylim(bottom=0, top=1.15 * below.get_ylim()[1])
    below.locator_params(axis="x", integer=True)
    return ax
