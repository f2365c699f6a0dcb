"""What users hold: results, tests, sets and regions."""
