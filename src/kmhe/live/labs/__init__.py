"""Lab results on their way to the estimator."""
