"""Hankel matrices, condensing, the online step, the cvxpy reference and the model file."""
