"""What is computed from a solution: covariances, intervals and predictions."""
