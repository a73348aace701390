"""Gaussian process regression on the filter bank."""
