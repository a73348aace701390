"""Gaussian process regression of one state on the filter bank: the readout of the method `memory`.

With φ(t), (features,), the standardised outputs of the filter bank, a standardised lab value is modelled as

    lab(t) = c + wᵀ·φ(t) + f(φ(t)) + b_fast(t) + b_slow(t) + e(t)

    c ~ N(0, σ²_c),   w ~ N(0, diag(s)),   e ~ N(0, σ²_e)
    cov(f(φ), f(φ′)) = σ²_f·(1 + r)·e^(−r),   r² = Σ_j m_j·(φ_j − φ′_j)²      a Matérn kernel with ν = 3/2
    cov(b(t), b(t′)) = σ²_b·e^(−|t − t′|/τ)                                    Ornstein–Uhlenbeck offsets

The offsets take up slow changes of the plant or the lab, which would otherwise distort w and f.

1. `features` runs the record through the filter bank, which gives φ, (rows, features).
2. `hyperparameters` finds s, m, the variances and τ_fast on a few hundred lab values, by maximising the marginal
   likelihood (`likelihood`) under log-normal priors.
3. `regression` replaces f by its values at inducing points, which makes the model a Bayesian linear regression, and
   solves that on thousands of lab values. `correlated_noise` removes the offsets with a Kalman filter.
4. `posterior` holds the result, and turns a weighted sum of results into the estimator's `Readout`.

Sources: Rasmussen and Williams, "Gaussian Processes for Machine Learning" (2006), sections 4.2 and 5.4;
Quiñonero-Candela and Rasmussen, "A unifying view of sparse approximate Gaussian process regression" (2005), for the
inducing points. The filter bank and the factorisation of s and m are kmhe's own. The tuning is in `settings`.
"""
