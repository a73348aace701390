"""Other estimators, for comparison. Each is tuned on the validation record and returns a `Starter` for the scorer."""
