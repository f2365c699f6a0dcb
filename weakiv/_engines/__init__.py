"""The tests. Each sees only a batch of null hypotheses; `registry` lists them."""
