"""What a user asks of an inference: one test, of all the coefficients or of one."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from weakiv._engines.base import Engine
from weakiv._inversion.procedure import Combination
from weakiv._reduced.nulls import Draws
from weakiv._types import MethodName

Method: TypeAlias = MethodName | Engine


@dataclass(frozen=True)
class Request:
    """A checked choice of test. ``target`` is None for a test of all the coefficients."""

    method: Method
    target: Combination | None
    draws: Draws
    nuisance: str
    label: str
