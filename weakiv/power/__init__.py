"""Simulate the size and power of weak-instrument-robust tests.

A ``Design`` fixes the first stage and the covariance Σ of the reduced-form coefficients R.
``simulate`` draws R from its normal distribution, with Σ known, and runs the same tests that a
fitted model runs. ``envelope`` gives the most power that a test can have, and ``plot`` draws both.
"""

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
