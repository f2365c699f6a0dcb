"""``inference="wild"``: a wild bootstrap of the scores, with Rademacher weights (sign flips)."""
