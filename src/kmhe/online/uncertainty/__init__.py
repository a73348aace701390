"""The variance of each estimate: that of the held-out errors, inflated wherever this row is less certain than those.

The model is kmhe's own. For each state, in standardised units,

    variance = σ²·g(s) + missing + offsets + instruments + start + lost sensors + unsampled + novelty + outage

σ² is the held-out variance, plus what a short window leaves open. s is the *residual mean square*: the running mean
square of the sensors' leave-one-out residuals, each over its usual size, so that it is 1 in usual operation. It plays
the part of a Kalman filter's normalised innovation squared. The factor g(s) is s above 1, and falls gently below.
For a skewed state, σ² also grows with the estimate (`skew.py`).

    missing        the exact posterior variance from the readings that the window lacks (`online/kernel.py`)
    offsets        from sensors that may be drifting (`faults/isolation.py`)
    instruments    from their errors, as far as those are not known (`instruments/correction.py`)
    start          for the rows after a start (`inflation.py`, as are g and the next three)
    lost sensors   for a sensor that has been missing for some rows, which a readout feels and the window does not
    unsampled      for readings that lie where the lab has not sampled
    novelty        for filters of a readout that have left their training range (`mhe/fallback.py`)
    outage         for many channels missing at once (`outage.py`)

`fitting/uncertainty/` measures the size of each term. Lab results then scale the sum (`bias/correction.py`).
"""
