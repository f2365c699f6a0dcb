"""Subvector inference: tests of one coefficient when there are several endogenous regressors."""
