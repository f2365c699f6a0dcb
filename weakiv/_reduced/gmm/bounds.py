"""The bounds of a nonlinear model, and checked calls of the user's functions."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np

from weakiv._checks import check_vector
from weakiv._errors import WeakIVError
from weakiv._numerics import lattice


class Box:
    """The names of the parameters θ, and the lower and upper bound of each."""

    def __init__(self, bounds: object) -> None:
        if not isinstance(bounds, Mapping) or not bounds:
            raise TypeError("bounds must be a dict that maps each parameter's name to (low, high).")
        self.names = tuple(str(name) for name in bounds)
        pairs = [check_vector(f"bounds[{name!r}]", pair) for name, pair in bounds.items()]
        for name, pair in zip(self.names, pairs, strict=True):
            if len(pair) != 2 or pair[0] >= pair[1]:
                raise WeakIVError(f"bounds[{name!r}] must be (low, high), not {pair.tolist()}.")
        self.limits = np.array(pairs)
        self.low, self.high = self.limits.T
        self.width = self.high - self.low
        # Searches stop just short of the bounds, where a model is often undefined.
        self.inner = self.limits + 1e-7 * np.outer(self.width, [1, -1])

    def describe(self, theta: np.ndarray) -> str:
        """θ with its names, for a message."""
        return ", ".join(
            f"{name}={value:.8g}" for name, value in zip(self.names, theta, strict=True)
        )

    def check(self, theta: np.ndarray) -> None:
        """Refuse a θ that is outside the bounds."""
        if (theta < self.low).any() or (theta > self.high).any():
            bounds = dict(zip(self.names, map(tuple, self.limits.tolist()), strict=True))
            raise WeakIVError(f"{self.describe(theta)} is outside the bounds {bounds}. Widen them.")

    def spread(self, count: int, which: np.ndarray) -> np.ndarray:
        """About ``count`` evenly spread values of the parameters ``which``, as rows."""
        low, high = self.inner[which].T
        if len(low) > 2:
            return low + (high - low) * lattice.uniforms(count, len(low), 0)
        axes = np.linspace(low, high, round(count ** (1 / len(low)))).T
        return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1).reshape(-1, len(low))

    def differentiate(
        self, function: Callable[[np.ndarray], np.ndarray], theta: np.ndarray
    ) -> np.ndarray:
        """The Jacobian by second-order finite differences, with the parameters on the last axis.

        The differences are one-sided near a bound, so that the function is never called outside it.
        """
        slopes = []
        sizes = np.minimum(1e-5 * np.maximum(abs(theta), 0.01 * self.width), self.width / 8)
        for j, size in enumerate(sizes):
            step = size * np.eye(len(theta))[j]
            if self.low[j] < theta[j] - size and theta[j] + size < self.high[j]:
                slopes.append((function(theta + step) - function(theta - step)) / (2 * size))
            else:
                step = step if theta[j] + 2 * size < self.high[j] else -step
                rise = 4 * function(theta + step) - function(theta + 2 * step) - 3 * function(theta)
                slopes.append(rise / (2 * step[j]))
        return np.stack(slopes, axis=-1)


class UserFunction:
    """The user's function, with every failure turned into an error that names θ."""

    def __init__(
        self, role: str, function: object, box: Box, shape: tuple[int, ...] | None
    ) -> None:
        if not callable(function):
            raise TypeError(f"{role} must be a function, not {type(function).__name__}.")
        self.role, self.function, self.box, self.shape = role, function, box, shape

    def __call__(self, theta: np.ndarray, argument: object) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                values = np.array(self.function(theta.copy(), argument))
            if values.dtype.kind == "c":
                raise ValueError("its values are complex")
            values = values.astype(float, copy=False)
        except Exception as error:
            raise self.error(theta, f"raised {type(error).__name__}: {error}") from error
        if self.shape is not None and values.shape != self.shape:
            # An axis of length 1 may be left out.
            if values.squeeze().shape != tuple(size for size in self.shape if size != 1):
                raise self.error(theta, f"returned shape {values.shape}, not {self.shape},")
            values = values.reshape(self.shape)
        if not np.isfinite(values).all():
            raise self.error(theta, "returned NaN or infinite values")
        return values

    def error(self, theta: np.ndarray, what: str) -> WeakIVError:
        return WeakIVError(
            f"The {self.role} function {what} at {self.box.describe(theta)}. Correct the function, "
            "drop incomplete rows from its data, or narrow the bounds."
        )
