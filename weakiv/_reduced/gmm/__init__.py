"""The moment conditions and bounds of nonlinear models: GMM and minimum distance."""
