"""Self-calibration: estimate each instrument's error from the plant's own redundancy, and take it off the readings.

*Channels* are the sensors, then the inputs. Each of the n channels has one error b_i, relative to the training record:

    reading = e^(b_i)·true value             for a signal that is never negative
    reading = true value + b_i·level_i       for any other

Rows are gathered into blocks. The *features* f (2n,) of a block are the means of the readings, and the residuals of
relations that held among those means in training. The relations have the readings' trends and products of two readings
as terms, as a balance of mass has flow times concentration (bilinear data reconciliation; Crowe 1986). To first order
f = J·b + noise. The noise is the plant's own variation, which lasts. Taking off what earlier blocks predict whitens it:

    r = T·[f; running means of earlier f] = H·b + white noise                       `evidence.py`

A Kalman filter in information form gathers this, apart from the estimator of the states (Friedland 1969):

    Λ ← Λ + Hᵀ·H,     η ← η + Hᵀ·r,     P = (Λ + S⁻¹)⁻¹,     b̂ = P·η                 `filter.py`

Steps in b, as after a cleaning, are found by likelihood ratio tests on r (`steps.py`).

The prior variances S (n,) are learned as it goes (`sizes.py`). Their distribution has a long tail, so exact
instruments, many small errors and one large fault are cases of one model. Lab results add to Λ and η (`labs.py`).
With G (n_x, n) the effect of the errors on the estimates, their variance grows by the diagonal of G·P·Gᵀ
(`correction.py`). An error far beyond those of its kind is a fault (`faults.py`).

`model.py` has the fitted arrays, `state.py` what changes, and `errors.py` the list that users see.
`fitting/instruments/` learns the model.
"""
