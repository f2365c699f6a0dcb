"""The reduced form (R, Σ): all that the tests need to know about a sample.

R holds the coefficients of the outcome and of the endogenous regressors on k orthonormal
instruments, and Σ is their covariance. ``form`` defines the notation, and docs/notation.md has the
formulas.
"""
