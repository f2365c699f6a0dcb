"""Test inversion: a confidence set is all the values of a coefficient that a test accepts.

With weak instruments the set can be unbounded, empty or in several intervals, and some of those can
be very narrow. ``scan`` finds them from a curve of p-values, and the other modules say where that
curve must be looked at, for linear models, for GMM, and for one coefficient of several.
"""
