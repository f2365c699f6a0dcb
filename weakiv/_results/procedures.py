"""Which test a linear model recommends, and which procedure serves it."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from weakiv._engines import registry
from weakiv._engines.base import Engine
from weakiv._inversion.flipped import Flipping, FlipProfile, FlipTest
from weakiv._inversion.linear import JointTest, Landmarks
from weakiv._inversion.procedure import Combination, Procedure
from weakiv._inversion.singular import AroundPoles
from weakiv._reduced import singular
from weakiv._reduced.nulls import Draws, FixedSigma, Source
from weakiv._reduced.wild import Wild
from weakiv._results.facts import Facts
from weakiv._types import MethodName


def recommended(source: Source, facts: Facts | None) -> MethodName:
    """The joint test to report."""
    setting = source.setting
    if setting.m > 1 or setting.k == 1 or not setting.regular:
        return "AR"
    if isinstance(source, Wild):
        # With fewer clusters CLR has little power: its Σ has too little left to work with.
        return "CLR" if source.count >= 3 * setting.k + 2 else "CQLR"
    # "auto" refers AR to F only where no other test can be relied on.
    return "AR" if facts is not None and facts.only_ar else "CLR"


def default(source: Source, facts: Facts | None) -> MethodName:
    """The joint test that ``method=None`` stands for."""
    if facts is not None and facts.choice is not None:
        return recommended(source, facts)
    setting = source.setting
    return "CIL" if setting.m == 1 and setting.k > 1 else "AR"


class _Bound:
    """Binds engines to one regular source. What they share is computed once."""

    def __init__(self, source: Source) -> None:
        if isinstance(source, FixedSigma) and source.structural:
            source = replace(source, form=singular.regular(source.form), structural=False)
        self.source = source

    @cached_property
    def shared(self) -> Landmarks | Flipping:
        return Flipping(self.source) if isinstance(self.source, Wild) else Landmarks(self.source)

    def test(self, method: Engine, draws: Draws) -> JointTest:
        engine = registry.prepare(method, self.source.setting)
        if isinstance(self.shared, Flipping):
            return FlipTest(engine, self.shared, draws)
        return JointTest(engine, self.shared, draws)


class Procedures:
    """The procedures of one fit."""

    def __init__(self, source: Source, facts: Facts | None) -> None:
        self.source, self._whole = source, _Bound(source)

    @cached_property
    def _poles(self) -> list[singular.Pole]:
        return singular.poles(self.source.form) if self.source.structural else []

    def _without(self, at_infinity: bool) -> _Bound:
        """Without the instruments that are silent at a finite pole and, if asked, at infinity."""
        source = self.source
        for _ in self._poles:
            found = singular.poles(source.form)
            silent = [p for p in found if p.silent.size and (at_infinity or not p.at_infinity)]
            if not silent or silent[0].silent.shape[1] == source.form.k:
                break
            if silent[0].at_infinity and isinstance(source, FixedSigma):
                source = source.on(singular.pooled(source.form, silent[0].silent))
            else:
                source = source.within(singular.complement(silent[0].silent))
        return self._whole if source is self.source else _Bound(source)

    @cached_property
    def _reduced(self) -> _Bound:
        return self._without(at_infinity=False)

    @cached_property
    def _pooled(self) -> _Bound:
        return self._without(at_infinity=True)

    def joint(self, method: Engine, draws: Draws) -> Procedure:
        """A test of all the coefficients."""
        test = self._whole.test(method, draws)
        if not self._poles:
            return test
        # Pooling leaves the score as it was, but for the rounding that would mark its set.
        same = method.name in ("LM", "LM1") and all(pole.at_infinity for pole in self._poles)
        if test.engine.needs_regular or same:
            pooled = self._pooled.test(method, draws)
            left = [replace(pole, silent=np.zeros((0, 0))) for pole in self._poles]
            return AroundPoles(pooled, pooled, [p for p in left if p.at_infinity])
        enough = method.name != "J" or self._reduced.source.form.k > 1
        return AroundPoles(test, self._reduced.test(method, draws) if enough else test, self._poles)

    def one_coefficient(self, target: Combination, draws: Draws, nuisance: str) -> Procedure:
        """AR for one coefficient of several, under sign flips."""
        assert isinstance(self._whole.shared, Flipping)
        return FlipProfile(self._whole.shared, target, draws, nuisance == "strong")
