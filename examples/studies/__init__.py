"""The studies that replicate.py runs. Each is a function of a Laboratory."""
