"""Formulas: from their text to columns of numbers and dummies."""
