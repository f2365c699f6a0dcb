"""From rows to the reduced form (R, Σ), and its geometry."""
