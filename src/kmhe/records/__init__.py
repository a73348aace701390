"""Tables to evenly sampled episodes, and their scaling."""
