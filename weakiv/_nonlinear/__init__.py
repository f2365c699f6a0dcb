"""Nonlinear GMM and minimum distance, on the same engines as the linear model."""
