"""Reading and checking the covariance options."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from weakiv._checks import check_count, check_flag, choose
from weakiv._errors import WeakIVError

_TYPES = {
    **{name: name for name in ("HC0", "HC1", "HC2", "HC3", "cluster", "HAC")},
    **{name: name for name in ("hac-groupsum", "hac-panel", "nonrobust")},
    "robust": "HC1",
    "white": "HC0",
    "clustered": "cluster",
    "newey-west": "HAC",
    "kernel": "HAC",
    "driscoll-kraay": "hac-groupsum",
    "unadjusted": "nonrobust",
    "homoskedastic": "nonrobust",
}
KERNEL_TYPES = ("HAC", "hac-groupsum", "hac-panel")
_KERNELS = {name: name for name in ("bartlett", "parzen", "qs")}
#: The small-sample factor with use_correction=True. "rows" is n/(n - K); "groups" is
#: G/(G - 1) (n - 1)/(n - K).
_CORRECTIONS = {"cluster": "groups", "hac-groupsum": "groups"}
_UNCORRECTED = ("HC0", "HC2", "HC3", "HAC")


@dataclass(frozen=True)
class CovarianceOptions:
    """A covariance by its canonical name, with every option settled but the number of lags."""

    kind: str
    maxlags: int | None
    kernel: str
    correction: str | None


def read_options(
    cov_type: Any,
    *,
    groups: int,
    time: bool,
    maxlags: Any,
    kernel: Any,
    use_correction: Any,
    default: str = "HC1",
) -> CovarianceOptions:
    """Settle the covariance, and refuse any option that it would ignore."""
    kernel = choose("kernel", kernel, _KERNELS)
    if cov_type is not None:
        kind = choose("cov_type", cov_type, _TYPES)
    elif groups and (time or maxlags is not None):
        raise WeakIVError(
            "groups together with time or maxlags could mean several covariances. Set cov_type "
            "to 'cluster', 'hac-panel' or 'hac-groupsum', and pass only what it needs."
        )
    else:
        kind = "cluster" if groups else "HAC" if maxlags is not None else default

    given = {"groups": groups, "time": time, "maxlags": maxlags is not None}
    given["kernel"] = kernel != "bartlett"
    for option, present in given.items():
        users = ("cluster", "hac-panel") if option == "groups" else KERNEL_TYPES
        if present and kind not in users:
            raise WeakIVError(
                f"cov_type={kind!r} would ignore {option}. Remove {option}, or set cov_type to "
                f"{' or '.join(map(repr, users))}."
            )
    if kind in ("cluster", "hac-panel") and not groups:
        raise WeakIVError(f"cov_type={kind!r} needs groups=, a column of ids.")
    if kind in KERNEL_TYPES[1:] and not time:
        raise WeakIVError(f"cov_type={kind!r} needs time=, a column of integers, dates or periods.")
    most = 2 if kind == "cluster" else 1
    if groups > most:
        raise WeakIVError(f"cov_type={kind!r} takes at most {most} groups column(s), not {groups}.")
    lags = None if maxlags is None else check_count("maxlags", maxlags, 0)
    return CovarianceOptions(kind, lags, kernel, _correction(kind, use_correction))


def _correction(kind: str, use_correction: Any) -> str | None:
    if isinstance(use_correction, str) and kind in KERNEL_TYPES[1:]:
        return choose("use_correction", use_correction, {"hac": "rows", "cluster": "groups"})
    if use_correction is None:
        wanted = kind not in _UNCORRECTED
    else:
        wanted = check_flag("use_correction", use_correction)
    if use_correction is not None and (kind in ("HC2", "HC3") or (kind == "HC0" and wanted)):
        raise WeakIVError(
            f"cov_type={kind!r} has no small-sample factor, and would ignore use_correction. "
            "Remove it, or use 'HC1'."
        )
    return _CORRECTIONS.get(kind, "rows") if wanted else None
