"""Opening the pickles of weakiv 0.1, which name classes by the paths that they had then.

This is the only place that knows those paths. A class that is still where it was, with the same
fields, needs no line here.
"""

from __future__ import annotations

import importlib
import sys
from functools import partial
from types import ModuleType

#: Old module, then class, then the module that has it now; all within weakiv.
_MOVED = {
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
    "_reduced.covariance": dict.fromkeys(("Estimator", "Lags"), "_estimation.covariances.base"),
    "_reduced.estimate": {"TwoStage": "_reduced.estimators"},
    "_reduced.options": {"CovarianceOptions": "_estimation.covariances.options"},
    "_reduced.projection": {"Projection": "_estimation.projection"},
    "_results.layout": dict.fromkeys(("Document", "Grid"), "_report.layout"),
}


def _find(old: str, name: str) -> object:
    if name not in _MOVED[old]:
        raise AttributeError(f"module 'weakiv.{old}' has no attribute {name!r}")
    return getattr(importlib.import_module(f"weakiv.{_MOVED[old][name]}"), name)


def install() -> None:
    """Make the old paths resolve. Call it once the modules that still exist have been imported."""
    for old in _MOVED:
        module = sys.modules.setdefault(f"weakiv.{old}", ModuleType(f"weakiv.{old}"))
        vars(module)["__getattr__"] = partial(_find, old)
