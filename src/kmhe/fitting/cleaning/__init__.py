"""A training record, made fit to learn from."""
