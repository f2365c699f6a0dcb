"""Randomised quasi-Monte Carlo points: shifted rank-1 lattices.

They do the work of scrambled Sobol points without ``scipy.stats``, whose import alone would
take longer than a confidence set. Independent shifts give independent, unbiased estimates,
and so an honest standard error.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np
from scipy import special

SHIFTS = 8


@lru_cache(maxsize=32)
def _generator(size: int, dimension: int) -> np.ndarray:
    """Choose a generating vector, component by component (Sloan, Kuo and Joe 2002)."""
    candidates = np.flatnonzero(np.gcd(np.arange(size // 2 + 1), size) == 1)
    most = max(16, 2**21 // size)
    if len(candidates) > most:
        candidates = np.random.default_rng(0).choice(candidates, most, replace=False)
    x = np.outer(candidates, np.arange(size)) % size / size
    kernel = 2 * np.pi**2 * (x * x - x + 1 / 6)
    product, vector = np.ones(size), []
    for j in range(dimension):
        # Rounding settles exact ties the same way on every machine.
        best = int(np.argmin(np.round(kernel @ product / product.sum(), 11)))
        vector.append(candidates[best])
        product *= 1 + kernel[best] * 0.3 / (1 + j / 2)
    return np.array(vector)


def uniforms(count: int, dimension: int, seed: int) -> np.ndarray:
    """About ``count`` points in the unit cube, in ``SHIFTS`` consecutive independent blocks."""
    size = -(-count // SHIFTS)
    lattice = np.outer(np.arange(size), _generator(size, dimension)) % size / size
    shifts = np.random.default_rng(seed).random((SHIFTS, 1, dimension))
    points = ((lattice + shifts) % 1).reshape(-1, dimension)
    # The tent map makes a smooth integrand periodic, which is what lattices reward.
    return np.clip(1 - abs(2 * points - 1), 1e-15, 1 - 1e-15)


@lru_cache(maxsize=8)
def normals(count: int, dimension: int, seed: int) -> np.ndarray:
    """Standard normal vectors."""
    return special.ndtri(uniforms(count, dimension, seed))


@lru_cache(maxsize=8)
def lines(count: int, dimension: int, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """Unit vectors and weights that average over the lines through the origin.

    Some of the angles to the first axis are spread evenly instead of by their density, so that
    the narrow cone around that axis, where small p-values come from, is never left empty. The
    weights sum to one within each block.
    """
    points = uniforms(count, max(dimension, 2), seed)
    edges = np.linspace(0, np.pi / 2, 4097)
    density = np.sin((edges[1:] + edges[:-1]) / 2) ** (dimension - 2)
    proposal = 0.6 * density / density.sum() + 0.4 / len(density)
    angle = np.interp(points[:, 0], np.concatenate([[0], np.cumsum(proposal)]), edges)
    weights = np.interp(angle, (edges[1:] + edges[:-1]) / 2, density / proposal)
    weights = weights.reshape(SHIFTS, -1)
    if dimension == 2:
        angle, rest = 2 * angle, np.ones((len(angle), 1))
    elif dimension == 3:
        rest = np.column_stack([np.cos(2 * np.pi * points[:, 1]), np.sin(2 * np.pi * points[:, 1])])
    elif dimension == 4:
        height = 2 * points[:, 1] - 1
        ring, turn = np.sqrt(1 - height**2), 2 * np.pi * points[:, 2]
        rest = np.column_stack([height, ring * np.cos(turn), ring * np.sin(turn)])
    else:
        rest = special.ndtri(points[:, 1:])
        rest /= np.linalg.norm(rest, axis=1, keepdims=True)
    directions = np.column_stack([np.cos(angle), np.sin(angle)[:, None] * rest])
    return directions, weights / weights.sum(axis=1, keepdims=True)


def block_mean(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    """The weighted mean over ``lines`` and its standard error across the blocks."""
    means = (values.reshape(weights.shape) * weights).sum(axis=1)
    mean = float(means.mean())
    # Dividing first keeps the squares of tiny p-values from underflowing.
    return mean, mean * float(np.std(means / mean, ddof=1)) / SHIFTS**0.5 if mean > 0 else 0.0
