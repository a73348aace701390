"""The correction of the estimates' bias with lab results.

Each state's bias is a regression whose coefficients b are first-order Gauss-Markov processes (Gelb 1974). A Kalman
filter of its own tracks them, beside the estimator and without feeding back into it. In standardised units,

    lab − estimate = Σ_f h_f·b_f + noise,     b_f(k + 1) = e^(−1/τ_f)·b_f(k) + Gaussian noise

The features h are, in order: a 1 for each offset, the size of a recent upset, a few principal components of the
readings, and the estimate itself. The coefficients of different states are correlated.

    correction.py   the model, and what every step does: add Σ h·b to the estimate, and shrink its variance
    kalman.py       the filter, which runs only when a result arrives
    robust.py       kmhe's own rules on top of it, for errors that are not Gaussian
    results.py      results that come late, out of order, twice or corrected

`fitting/bias/` identifies the model. docs/method/lab-correction.md gives the reasons.
"""
