"""Numerical tools that know nothing about econometrics."""
