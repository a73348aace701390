"""Learn the thresholds and parity relations by which the estimator finds sensor faults (`online/faults`).

Channels are the sensors, then the inputs. The features f of a row are a 1, the channels and their trends, where a trend
is a value less its running mean. With Λ the inverse of the features' second moments in the training record, the
residual of sensor i is

    r_i = (Λ·f)_i / √Λ_ii

That is its reading less its regression on all other features, in standard deviations. An offset d in sensor j moves r_i
by d·√Λ_jj·R_ij, where R_ij = Λ_ij / √(Λ_ii·Λ_jj) is the residuals' correlation. So column j of R is the signature by
which that fault is isolated. The weights that give r are (residuals, features), and R is (residuals, residuals).

- `relations` learns the weights and R, on the scale that `power_transform` chooses for each channel.
- `thresholds` sets the running mean of r from which a channel is named.
- `redundancy` tells whether the other sensors can stand in for one, and `drift_checks` what a fault in it would cost.
- `limits` has the simpler checks, for spikes, stuck sensors and values out of range.
- `rules` puts all of these into a model, and switches off those that raise its error on the record.

Parity relations are from Chow and Willsky, "Analytical redundancy and the design of robust failure detection systems"
(1984). The thresholds and the choice of rules are kmhe's own. The tuning is in `settings`.
"""
