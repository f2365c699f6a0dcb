"""The kinds of inference, each in one place, and the choice among them."""
