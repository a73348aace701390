"""Carrying a stream on from one call to the next."""
