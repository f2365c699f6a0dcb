"""The reduced form (R, Σ), its geometry, and sources of null draws. It sees no rows."""
