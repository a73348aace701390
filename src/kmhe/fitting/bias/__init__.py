"""Identify the model of the bias that lab results correct in service (`online/bias`).

The held-out residual of one state is modelled as

    lab(t) − estimate(t) = Σ_f h_f(t)·b_f(t) + e(t),      cov(b_f(t), b_f(t′)) = σ²_f·e^(−|t − t′|/τ_f)

The features h_f are, in this order: 1 for each of several offsets, the size of a recent upset, a few principal
components of the readings, and the estimate itself. That is a Gaussian process with the kernel

    K(t, t′) = Σ_f σ²_f·h_f(t)·h_f(t′)·e^(−|t − t′|/τ_f) + σ²_e·δ(t, t′)

The time constants τ, (features,), follow from the lab's interval and the record's length. The variances σ², (features,
n_x), and σ²_e, (n_x,), maximise the marginal likelihood under log-normal priors (Rasmussen and Williams, "Gaussian
Processes for Machine Learning", section 5.4). Only the upset's variance is not learned: it is that of the estimate's
error. The coefficients of different states share one correlation matrix, (n_x, n_x).

The choice of features and the floors on the variances are kmhe's own. The tuning is in `settings`.
"""
