"""What follows from an Estimate: covariances, tests, predictions, residuals and summaries."""
