"""The tests by name, and which of them a model can use. The package's docstring spells them out."""

from __future__ import annotations

from collections.abc import Iterable
from typing import TypeAlias

from weakiv._checks import choose
from weakiv._engines.ar_lm import AR, JK, LM, LM1, J
from weakiv._engines.base import Engine
from weakiv._engines.cil import CIL0, InvariantCIL
from weakiv._engines.clr import CLR
from weakiv._engines.conditional import ConditionalEngine
from weakiv._engines.cqlr import CQLR
from weakiv._engines.pi import PI
from weakiv._errors import SingularCovarianceError, WeakIVError, listing
from weakiv._reduced.nulls import Setting
from weakiv._types import MethodName

_NameOrEngine: TypeAlias = MethodName | Engine

ENGINES: dict[str, Engine] = {
    "AR": AR(),
    "S": AR(),
    "LM": LM(),
    "K": LM(),
    "CQLR": CQLR(),
    "CLR": CLR(),
    "CIL": InvariantCIL(),
    "PI": PI(),
    "J": J(),
    "JK": JK(),
    "CIL0": CIL0(),
    "LM1": LM1(),
}
#: Tests that a name alone does not specify.
_NEED_ARGUMENTS = {
    "CLC": "CLC needs a weight: pass method=weakiv.CLC(weight=0.5).",
    "POIS": "POIS needs an alternative: pass method=weakiv.POIS(beta=..., strength=...).",
}


def look_up(method: object, others: Iterable[str] = ()) -> Engine | str:
    """The engine for a name or a method object.

    ``others`` are further names that the caller handles itself, such as "Wald". Such a name is
    returned as a string.
    """
    if isinstance(method, Engine):
        return method
    if isinstance(method, str) and method.upper() in _NEED_ARGUMENTS:
        raise WeakIVError(_NEED_ARGUMENTS[method.upper()])
    if isinstance(method, type) and issubclass(method, Engine):
        raise TypeError(f"Pass an instance, such as weakiv.{method.__name__}(...), not the class.")
    options: dict[str, Engine | str] = {**ENGINES, **{name: name for name in others}}
    return choose("method", method, options)


def spelled(method: object, label: str) -> str:
    """The heading for a method: its label, or the synonym (S for AR, K for LM) that was used."""
    asked = method.upper() if isinstance(method, str) else ""
    return asked if asked in ("AR", "S", "LM", "K") else label


def as_list(methods: _NameOrEngine | Iterable[_NameOrEngine]) -> list[_NameOrEngine]:
    """One method or several, as a list."""
    if isinstance(methods, str) or not isinstance(methods, Iterable):
        return [methods]
    listed = list(methods)
    if not listed:
        raise WeakIVError("The list of methods is empty. Name at least one, such as 'AR'.")
    return listed


def identity(engine: Engine, setting: Setting, label: str) -> object:
    """A key that two engines share exactly when they are the same test in such a model."""
    if not engine.applies(setting):
        return label
    simplest = engine.equivalent(setting)
    return type(simplest), simplest.label


def prepare(engine: Engine, setting: Setting) -> Engine:
    """Check that a test can be run on a model, and return the engine that computes it."""
    if not engine.applies(setting):
        model = f"{setting.m} endogenous regressors" if setting.linear else "nonlinear models"
        if setting.linear and engine.name == "CLR":
            model += " unless cov_type is 'nonrobust'"
        usable = [name for name, other in ENGINES.items() if other.applies(setting)]
        raise WeakIVError(
            f"{engine.label} is not defined for {model}. Choose from {listing(usable)} or "
            "weakiv.CLC(weight)."
        )
    simplest = engine.equivalent(setting)
    size = setting.k * (setting.m + 1)
    if simplest.needs_regular and not setting.regular:
        raise SingularCovarianceError(
            f"{engine.label} needs the whole covariance of the {size} reduced-form coefficients, "
            f"and with {size} clusters or fewer it is singular. Use fit(inference='auto'), under "
            "which 'AR', 'LM', 'CQLR' and 'PI' all work."
        )
    if isinstance(simplest, ConditionalEngine) and setting.scarce:
        raise SingularCovarianceError(
            f"{engine.label} has no power with {size} clusters or fewer for {setting.k} "
            "instruments. Use 'CQLR', which is the test that inference='auto' recommends here."
        )
    return simplest
