"""Identify the variance of the estimates, from which the estimator computes `std` (`online/uncertainty`).

The variance of a state's estimate in a row is modelled as

    σ²(k) = σ²_0·g(residual mean square) + after_start(age) + Σ_i sensor_lost_i + outage + slope·excess distance

- `intervals` finds σ²_0, (n_x,), and the slope of g in calm rows, from the held-out residuals r = error + lab noise.
  Lab noise is taken to be white, so the autocovariance E[r(k)·r(k + 1)] is that of the error alone.
- `inflation` measures what a start, a lost sensor and an outage add, by disturbing the readings of a probe. Each term
  is a mean square change of the estimates, (cases, n_x).
- `unsampled` finds the directions of the readings that the lab values do not cover, and the slope along them.
- `variance_model` gathers these terms, and puts them into a model.

`fitting/calibration.py` then rescales σ²_0, so that the intervals cover 95% of the held-out lab values. The model is
empirical and kmhe's own. The tuning is in `settings`.
"""
