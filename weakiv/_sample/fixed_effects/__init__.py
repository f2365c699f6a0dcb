"""Absorbing fixed effects, and slopes that vary by their levels."""
