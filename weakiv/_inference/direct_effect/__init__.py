"""Results that allow for a direct effect of the instruments on the outcome."""
