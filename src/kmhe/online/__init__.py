"""The online estimator: one step for each row of readings.

At row k, with the sensors y_k (n_y,) and the inputs u_(k−1) (n_u,), all standardised:

    1. Take the instruments' errors off, and set to NaN the readings not to be used.      `instruments/`, `faults/`
    2. v_(k−1) = [scheduler(ẑ_(k−1), u_(k−1)); readout(y_k, u_(k−1), ...)]                `window.py`
    3. θ = (y_(k−N..k), u_(k−N..k−1), v_(k−N..k−1), z̄), with the prior z̄ = ẑ_(k−N)
    4. ẑ_k = K·θ, projected onto the bounds, and x̂_k = D·ẑ_k                              `mhe/active_set.py`
    5. Find the variance of x̂_k.                                                          `uncertainty/`
    6. Add the bias that lab results have shown.                                          `bias/`
    7. Decide whether the window must start again.                                        `restart.py`

Steps 2 to 4 are the moving horizon estimator of Li and Yin, which `mhe/problem.py` states. The rest is kmhe's own.
After a start the window grows from one row to N + 1, and z̄ is a guess (`guess.py`).

`kernel.py` does all of this in one compiled call, on the arrays of `context.py`. `engine.py` drives it from Python,
`fitted.py` holds the model, `state.py` all that changes from row to row, and `snapshot.py` saves that.
"""
