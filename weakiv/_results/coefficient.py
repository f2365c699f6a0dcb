"""Which procedure serves one coefficient of several, or one linear restriction."""

from __future__ import annotations

from dataclasses import replace

from weakiv._engines import registry
from weakiv._engines.base import Engine
from weakiv._engines.lc import LC
from weakiv._engines.pivotal import AR, LM
from weakiv._errors import WeakIVError
from weakiv._inversion.plug_in import PlugInCQLR, PlugInLM
from weakiv._inversion.procedure import Procedure
from weakiv._inversion.refined import MOST_REGRESSORS, GKMTest, LCTest
from weakiv._inversion.subvector import ProfileTest
from weakiv._reduced import singular
from weakiv._reduced.form import ReducedForm
from weakiv._reduced.nulls import FixedSigma, Source
from weakiv._results.arguments import Method, Request
from weakiv._results.procedures import Procedures
from weakiv._types import MethodName


def settled(source: Source) -> ReducedForm:
    """The source's reduced form. A Σ that is singular by design is made regular, for searches."""
    return singular.regular(source.form) if source.structural else source.form


class Coefficients:
    """The tests of one coefficient that a fit has."""

    def __init__(self, source: Source, procedures: Procedures, homoskedastic: bool) -> None:
        self.source, self.procedures, self.homoskedastic = source, procedures, homoskedastic

    @property
    def recommended(self) -> MethodName:
        """The most powerful of those that hold however weak the other coefficients are."""
        setting = self.source.setting
        if not isinstance(self.source, FixedSigma) or not setting.regular:
            return "AR"
        return "GKM" if self.homoskedastic else "LC" if setting.m <= MOST_REGRESSORS else "AR"

    def joint_engine(self, method: Method) -> Engine:
        """What a method is as a test of all the coefficients. With no others, GKM is AR."""
        if method == "GKM":
            self._need_homoskedastic()
        return (LC() if method == "LC" else AR()) if isinstance(method, str) else method

    def offered(self, nuisance: str) -> list[MethodName]:
        """The methods that ``procedure`` serves."""
        if not isinstance(self.source, FixedSigma):
            return ["AR"]
        names: list[MethodName] = ["AR"]
        if self.source.setting.m <= MOST_REGRESSORS:
            names.append("LC")
        if self.homoskedastic:
            names.append("GKM")
        return [*names, "LM", "CQLR"] if nuisance == "strong" else names

    def procedure(self, request: Request) -> Procedure:
        """The test of ``request.target``."""
        method, target, source = request.method, request.target, self.source
        assert target is not None
        name = method if isinstance(method, str) else method.name
        if not isinstance(source, FixedSigma):
            if not isinstance(method, AR):
                raise WeakIVError(
                    f"Under inference='wild', {request.label} does not serve one coefficient of "
                    "several. Use 'AR'."
                )
            return self.procedures.one_coefficient(target, request.draws, request.nuisance)
        if name in ("LM", "CQLR") and request.nuisance != "strong":
            raise WeakIVError(
                f"{request.label} tests one coefficient of several only if the others are strongly "
                f"identified. Vouch for that with nuisance='strong', or use {self.recommended!r}."
            )
        if name not in ("AR", "LC", "GKM", "LM", "CQLR"):
            choices = ", ".join(map(repr, self.offered(request.nuisance)))
            raise WeakIVError(
                f"{request.label} is not defined for one coefficient of several. Choose from "
                f"{choices} and 'Wald', or test all the coefficients jointly."
            )
        source = replace(source, form=settled(source), structural=False)
        if method == "GKM":
            self._need_homoskedastic()
        if isinstance(method, str):
            return (LCTest if method == "LC" else GKMTest)(source, target.weights)
        engine = registry.prepare(method, source.setting)
        if isinstance(engine, AR):
            return ProfileTest(source, target.weights, request.nuisance, self.homoskedastic)
        return (PlugInLM if isinstance(engine, LM) else PlugInCQLR)(source, target.weights)

    def _need_homoskedastic(self) -> None:
        if not self.homoskedastic:
            raise WeakIVError(
                "GKM holds its size only with homoskedastic errors, so it needs "
                "cov_type='nonrobust'. Under other covariances use 'LC'."
            )
