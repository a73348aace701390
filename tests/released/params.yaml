# Every key of version 1, at a tiny size.
version: 1

data:
  source: simulated
  influent: wet
  noise: 0.01
  disturbance: 0.0
  offline: {steps: 1500, seed: 1}
  validation: {steps: 300, seed: 2}
  test: {steps: 100, seed: 3}
  hankel_training: {steps: 300, seed: 4}
  hankel_estimation: {steps: 400, seed: 5}
  evaluation: {influents: [dry], trials: 2, steps: 40, seed: 1000}
  tables:
    path: data/tables
    inputs: []
    sensors: []
    states: []
    time: null
    missing: []
    validation_share: 0.15
    test_share: 0.15

train:
  koopman:
    seed: 0
    epochs: 1
    updates_per_epoch: 10
    batch_size: 64
    rollout: 32
    learning_rate: 0.005
    weight_decay: 0.1
    optimiser: soap
    latent_size: 4
    hidden_size: 16
    scheduling_size: 4
    cold_starts: 0.05
    wrong_starts: 0.05
    wrong_inputs: 0.05
    extrapolations: 0.03
  paper:
    seed: 0
    epochs: 1
    batch_size: 256
    learning_rate: 1.0e-4
    horizon: 2
    lifted_size: 64
    scheduling_size: 1
    lifter_layers: [16]
    scheduler_layers: [8]

build:
  bounds: {"*": [0, null]}
  koopman: {horizon: 1, guess: 100.0, prior: 1.0e-6, state: 1.0e-4, sensor: 1.0e-6, input: 1.0e-6}
  linear:
    horizons: [1]
  paper: {horizon: 2, lambda_z: 600, lambda_alpha: 10000, noise_bounds: 0.008, p: 100, q: 100, r: 1000}

evaluate:
  horizons: []

campaigns:
  methods: [koopman, linear, paper, wolff]
  influent: dry
  workers: null
  estimation:
    horizons: [3, 4, 5, 6, 7]
    solver: condensed
    reference_steps: 3
  sensitivity:
    levels: [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2]
    retrain: false

schedules:
  retrain: "0 1 * * 0"
  estimation: "0 2 * * 0"
  sensitivity: "0 3 * * 0"
  live: "*/15 * * * *"
  timezone: UTC
  prefect_port: 4200
  mlflow_port: 5000

live:
  table: null
  out: data/live/estimates.csv
  state: data/live/estimator.state
