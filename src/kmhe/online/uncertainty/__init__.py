"""The variance of each estimate."""
