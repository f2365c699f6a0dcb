"""Heteroskedastic errors in independent rows: HC0 to HC3."""

from __future__ import annotations

from typing import ClassVar, Self

from weakiv._errors import WeakIVError
from weakiv._estimation.covariances.base import Covariance, CovarianceSpec


class HC1(Covariance):
    """White's estimator, times n/(n - K)."""

    name = "HC1"
    aliases: ClassVar[tuple[str, ...]] = ("robust",)

    @classmethod
    def build(cls, given: CovarianceSpec) -> Self:
        correction = given.correction("rows", default=cls is HC1)
        if correction and cls is not HC1:
            raise WeakIVError(
                f"cov_type={cls.name!r} has no small-sample factor, and would ignore "
                "use_correction. Remove it, or use 'HC1'."
            )
        copies = given.frequencies
        return cls(nobs=given.nobs, description=cls.name, correction=correction, copies=copies)


class HC0(HC1):
    """White's estimator."""

    name, aliases = "HC0", ("white",)


class HC2(HC1):
    """Residuals over the square root of one less their leverage."""

    name, aliases, allowed_options, leverage_exponent, linear_only = "HC2", (), (), 0.5, True


class HC3(HC2):
    """Residuals over one less their leverage."""

    name, leverage_exponent = "HC3", 1.0
