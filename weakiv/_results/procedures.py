"""Which test a linear model recommends, and which procedure serves a joint test."""

from __future__ import annotations

from functools import cached_property

from weakiv._engines import registry
from weakiv._engines.base import Engine
from weakiv._inversion.linear import JointTest, Landmarks
from weakiv._inversion.procedure import Procedure
from weakiv._reduced.nulls import Draws, Source
from weakiv._results.facts import Facts


def recommended(source: Source, facts: Facts | None) -> str:
    """The joint test to report."""
    setting = source.setting
    return "CLR" if setting.m == 1 and setting.k > 1 and setting.regular else "AR"


def default(source: Source, facts: Facts | None) -> str:
    """The joint test that ``method=None`` stands for."""
    if facts is not None and facts.choice is not None:
        return recommended(source, facts)
    setting = source.setting
    return "CIL" if setting.m == 1 and setting.k > 1 else "AR"


class Procedures:
    """Binds engines to one source. What they share is computed once."""

    def __init__(self, source: Source, facts: Facts | None) -> None:
        self.source, self.facts = source, facts

    @cached_property
    def _landmarks(self) -> Landmarks:
        return Landmarks(self.source)

    def joint(self, method: Engine, draws: Draws) -> Procedure:
        """A test of all the coefficients."""
        return JointTest(registry.prepare(method, self.source.setting), self._landmarks, draws)
