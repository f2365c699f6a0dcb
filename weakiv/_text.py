"""How numbers and sets are written."""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import pairwise


def number(value: float, digits: int = 4) -> str:
    """A number to so many significant digits, without an exponent unless it is extreme."""
    if math.isnan(value):
        return "n/a"
    if math.isinf(value) or value == 0:
        return f"{value + 0.0:g}"
    magnitude = math.floor(math.log10(abs(float(f"{value:.{digits}g}"))))
    if -5 < magnitude < 7:
        return f"{value:.{max(digits - 1 - magnitude, 0)}f}"
    return f"{value:.{digits - 1}e}"


def probability(value: float) -> str:
    """A p-value that is never shown as 0."""
    return "<0.0001" if value < 1e-4 else f"{value:.4f}"


def statistic(value: float) -> str:
    """An F or a χ² to two decimals, unless it is too large for them to matter."""
    return f"{value:.2f}" if abs(value) < 1e7 else number(value)


def joined(names: Sequence[str]) -> str:
    """Names as in "AR, LM and CLR"."""
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def percent(share: float) -> str:
    return f"{100 * share:.10g}%"


def pieces(intervals: Sequence[tuple[float, float]]) -> list[str]:
    """Each interval, with enough digits to tell its ends from each other and from the next."""
    ends = [end for interval in intervals for end in interval]
    gaps = [
        (b - a) / max(abs(a), abs(b)) for a, b in pairwise(ends) if a != b and math.isfinite(b - a)
    ]
    digits = min(max(4, 2 - math.floor(math.log10(min(gaps, default=1.0)))), 15)
    return [
        f"{'(' if math.isinf(low) else '['}{number(low, digits)}, "
        f"{number(high, digits)}{')' if math.isinf(high) else ']'}"
        for low, high in intervals
    ]
