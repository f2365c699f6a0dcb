"""Adaptive meshes over all values of one coefficient, for the CLR and CIL tests."""
