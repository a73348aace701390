"""Tables through an estimator: time order, gaps, resuming and the state file."""
