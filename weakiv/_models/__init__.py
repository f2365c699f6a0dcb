"""Every way in: the linear model, imported fits and the nonlinear models."""
