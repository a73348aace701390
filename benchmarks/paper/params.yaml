# The paper as written, for `make paper`. docs/results/paper.md lists the choices that it leaves open.
version: 1

data:
  source: simulated
  influent: dry
  noise: 0.01
  disturbance: 0.0
  offline: {steps: 43008, seed: 1}
  validation: {steps: 10752, seed: 2}
  test: {steps: 1344, seed: 3}
  hankel_training: {steps: 5000, seed: 4}
  hankel_estimation: {steps: 1344, seed: 5}
  evaluation: {influents: [dry], trials: 10, steps: 672, seed: 1000}

train:
  paper:
    seed: 0
    epochs: 400
    batch_size: 256
    learning_rate: 1.0e-4
    horizon: 5
    lifted_size: 80
    scheduling_size: 1
    lifter_layers: [128, 256]
    scheduler_layers: [128, 256, 256]
  koopman: {cold_starts: 0.0, wrong_starts: 0.0, wrong_inputs: 0.0, extrapolations: 0.0}  # as in the main pipeline

build:
  bounds: {"*": [0, null]}
  paper: {horizon: 5, lambda_z: 600, lambda_alpha: 10000, noise_bounds: 0.008, p: 100, q: 100, r: 1000}

campaigns:
  estimation: {horizons: [3, 4, 5, 6, 7]}
  sensitivity: {levels: [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2]}
