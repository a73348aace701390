"""The estimator's mathematics, with no input or output.

    the problem      problem.py states it, tuning.py gives its weights, and hankel.py its data
    its solvers      reference.py is slow and plain; condensing.py, imputation.py and active_set.py make the fast one
    the lift         lift.py, made of network.py (learned) and of bank.py and readout.py (fixed filters)
    compiled tools   algebra.py and tiles.py

"The paper" is X. Li and X. Yin, "Learning-based data-enabled moving horizon estimation with application to
membrane-based biological wastewater treatment process". Its symbols are used throughout:

    u, y, x    inputs (n_u), sensors (n_y) and states (n_x), all standardised
    z, v       the lifted state (n_z) and the scheduled input (n_v)
    N, H, α    the horizon, the Hankel matrix and the weights of its columns
    λ_σ, λ_α   the scheduler, which is a network; and the weight of ‖α‖², which is a number
"""
