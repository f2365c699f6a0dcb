"""Working through a large matrix a few rows at a time, so that memory stays bounded."""

from __future__ import annotations

from collections.abc import Iterator

from weakiv._progress import tick

#: Numbers in a chunk by default: 4 MB, so that temporary arrays stay near the processor's cache.
CACHE_NUMBERS = 500_000


def chunks(count: int, width: int, limit: int | None = None) -> Iterator[slice]:
    """Cut ``count`` rows of ``width`` numbers each into slices of at most ``limit`` numbers.

    A slice always has at least one row. Each counts as a step of the progress bar.
    """
    step = max((limit or CACHE_NUMBERS) // max(width, 1), 1)
    for start in range(0, count, step):
        tick()
        yield slice(start, min(start + step, count))
