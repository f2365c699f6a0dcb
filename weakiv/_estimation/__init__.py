"""All that touches rows: projection, estimators, scores and covariances."""
