"""The estimator's mathematics, with no input or output."""
