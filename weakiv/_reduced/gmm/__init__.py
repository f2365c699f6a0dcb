"""The moment conditions and bounds of nonlinear models."""
