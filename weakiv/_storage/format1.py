"""Opening the pickles of weakiv 0.1, which name classes by the paths that they had then.

This is the only place that knows those paths. A class that is still where it was, with the same
fields, needs no line here.
"""

from __future__ import annotations

import importlib
import re
import sys
from abc import ABC
from functools import partial
from types import ModuleType
from typing import Any

import numpy as np

from weakiv._storage.state import State

_KINDS = "_estimation.covariances"
#: Old module, then class, then the module that has it now; all within weakiv.
_MOVED = {
    "_engines.pivotal": {"CLC": "_engines.clc"},
    "_model": {"IVModel": "_models.iv"},
    "_nonlinear": {},
    "_nonlinear.conditions": {
        "DistanceConditions": "_reduced.conditions",
        "RowConditions": "_estimation.moments",
    },
    "_nonlinear.inputs": dict.fromkeys(("Box", "UserFunction"), "_reduced.bounds"),
    "_nonlinear.models": dict.fromkeys(("DistanceModel", "MomentModel"), "_models.nonlinear"),
    "_nonlinear.procedures": {"JointTest": "_inversion.nonlinear"},
    "_nonlinear.results": {"MomentResults": "_results.nonlinear"},
    "_reduced.covariance": {"Estimator": "_storage.format1", "Lags": f"{_KINDS}.kernel"},
    "_reduced.estimate": {"TwoStage": "_reduced.estimators"},
    "_reduced.options": {"CovarianceOptions": "_storage.format1"},
    "_reduced.projection": {"Projection": "_estimation.projection"},
    "_results.layout": dict.fromkeys(("Document", "Grid"), "_report.layout"),
    "_results.summary": {"Summary": "_report.summary"},
    "_results.table": {"Table": "_report.table"},
}


def _class(module: str, name: str) -> Any:
    return getattr(importlib.import_module(f"weakiv.{module}"), name)


class CovarianceOptions:
    """The kind of covariance and its options, which an ``Estimator`` held."""


class Estimator(ABC):  # noqa: B024  (the base lets its class be changed)
    """The one class for every covariance. On being opened it becomes the class of its kind."""

    def __setstate__(self, state: State) -> None:
        options = state.pop("options")
        kind = next(kind for kind in _class(_KINDS, "KINDS") if kind.name == options.kind)
        state["correction"] = options.correction
        if kind.name == "hac-panel":  # the clock leaves a gap out of reach between two series
            lags, state["series"] = state["lags"], np.zeros(state["nobs"], int)
            state["series"][lags.order[1:]] = np.cumsum(np.diff(lags.clock) > lags.reach)
        self.__class__ = kind
        vars(self).update({key: state[key] for key in kind.__dataclass_fields__ if key in state})


def upgrade_wild(state: State) -> State:
    """The fields of today's ``Wild``, from those that it had."""
    count, rows = len(state["scores"]), state["rows"]
    return state | {
        "rows": None if rows is None else rows[None],
        "ones": np.ones(count),
        "count": count,
        "flips": _class("_reduced.flips", "SignFlips")(state["scores"]),
        "first_release": True,
    }


def upgrade_facts(state: State) -> State:
    """The same facts, with the advice that holds today."""
    if advice := state["small_sample"]:
        advice = advice.replace(" 1 instrument(s)", " 1 instrument").replace("(s)", "s")
        remedy = r"(Use fit\(inference=|Cluster on the fixed effect)[^.]*\."
        advice = re.sub(remedy, "Refit with inference='auto'.", advice)
    return state | {"small_sample": advice}


def _find(old: str, name: str) -> object:
    if name not in _MOVED[old]:
        raise AttributeError(f"module 'weakiv.{old}' has no attribute {name!r}")
    return _class(_MOVED[old][name], name)


def install() -> None:
    """Make the old paths resolve. Call it once the modules that still exist have been imported."""
    for old in _MOVED:
        module = sys.modules.setdefault(f"weakiv.{old}", ModuleType(f"weakiv.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)
