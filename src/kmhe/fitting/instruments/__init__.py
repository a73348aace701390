"""Learn the model by which the estimator calibrates its instruments. `online/instruments` has the equations.

- `relations` chooses the products of readings, and finds the relations and their Jacobian J.
- `whitening` learns how earlier blocks predict a block's features, and the covariance of what they leave.
- `learning` puts these together for each fold, and widens the noise to what held-out rows show.

No lab value is needed. The tuning is in `settings`.
"""
