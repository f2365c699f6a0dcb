"""Small frozen values that results return and reports read."""
