"""A power laboratory: draw (R, Σ) from a design, and run the tests that users run."""

from weakiv.power._designs import Design, homoskedastic, near_singular, non_kronecker
from weakiv.power._envelope import envelope
from weakiv.power._plot import plot
from weakiv.power._simulate import simulate

__all__ = [
    "Design",
    "envelope",
    "homoskedastic",
    "near_singular",
    "non_kronecker",
    "plot",
    "simulate",
]
