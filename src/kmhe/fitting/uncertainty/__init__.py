"""All that the standard deviations are computed from."""
