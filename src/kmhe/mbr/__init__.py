"""The simulated plant, BSM-MBR. The estimator and the training know nothing of it."""
