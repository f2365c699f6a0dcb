"""From tests to confidence sets and regions."""
