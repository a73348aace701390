"""Prepare a training record for fitting.

A record has inputs u (rows, n_u), sensors y (rows, n_y) and states x (rows, n_x), with NaN where a value is missing.

- `screening/` looks for faults: it leaves out or converts what is clearly bad, and names what is doubtful.
- `slow_sensors` finds the sensors that read only every few rows, and blanks the values that are held in between.
- `completion` holds each missing input, and fills each missing reading by regression imputation (Little and Rubin,
  "Statistical Analysis with Missing Data", chapter 4):

      ŷ_i(k) = βᵀ·[y_j(k) for j ≠ i,  (y(k − 1) + y(k + 1))/2,  u(k),  1]

- `bounds` turns the user's bounds by column name into an array, (2, n_x).

The rules for slow sensors and for the length of a gap are kmhe's own. The tuning is in `settings`.
"""
