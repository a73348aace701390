"""The simulated plant, BSM-MBR. The estimator and the training know nothing of it.

It is a membrane bioreactor of five stirred tanks, with the biology of ASM1. `equations` has the model and its sources,
`integrator` solves it, `influent` makes the wastewater that flows in, and `simulation` adds the controls and the noise.
"""
