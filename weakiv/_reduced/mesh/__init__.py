"""Adaptive quadrature over all values of one coefficient.

The conditional likelihood ratio (CLR) test needs the global minimum of the Anderson-Rubin statistic
AR(β), and the conditional integrated likelihood (CIL) test needs an integral over β. Both need it
for the data and for thousands of null draws. AR(β) can have many minima and very narrow peaks, so a
fixed grid would give wrong answers.

Read ``circle`` first, then ``builder`` and ``ar_difference``. The other files are three ways to do
the linear algebra: ``frames`` for any Σ, and ``cholesky`` and ``diagonal``, which build on
``smooth``, for many instruments.
"""
