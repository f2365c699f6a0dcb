"""The covariances, a file for each kind."""
