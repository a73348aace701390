# Every size, seed and weight of `dvc repro`. docs/reference/params.md explains them.
version: 1
name: kmhe  # of the registered model, the experiments and the deployments; give each project its own

data:
  source: simulated  # or tables, for your own records
  influent: varied  # dry, wet, varied, or a file in IWA's layout
  noise: 0.01
  disturbance: 0.0
  instruments: exact  # of the records and trials: exact, field, probes, or your own as in docs/method/plant.md
  offline: {steps: 86016, seed: 1}
  validation: {steps: 10752, seed: 2}
  test: {steps: 1344, seed: 3}
  hankel_training: {steps: 5000, seed: 4}
  hankel_estimation: {steps: 1344, seed: 5}
  evaluation:
    influents: [dry, wet]
    trials: 10
    steps: 672
    seed: 1000
    scale: {influent: wet, steps: 43008, seed: 1}  # errors are divided by this run's standard deviations
    field:  # the trials are scored once more with these errors, and no guess; null for none
      sensors: {gain: 0.03, offset: 0.005, drift: 0.005, recalibration: 28}
      analysers: {gain: 0.1, offset: 0.01, drift: 0.01, recalibration: 28}
  tables:
    path: data/tables  # a file, or a folder of files
    inputs: []
    sensors: []
    states: []
    time: null  # detected
    missing: []
    # Any other reading option of `kmhe fit` can stand here too, such as period: 15min or zone: Europe/Paris.
    validation_share: 0.15
    test_share: 0.15

train:
  koopman:
    seed: 0
    epochs: 40
    patience: 10
    updates_per_epoch: 100
    batch_size: 64
    rollout: 32
    learning_rate: 0.005
    weight_decay: 0.1
    optimiser: soap
    latent_size: 20
    hidden_size: 128
    scheduling_size: 64
    # Shares of each batch that rehearse trouble. Each costs some accuracy in usual operation.
    cold_starts: 0.0
    wrong_starts: 0.0
    wrong_inputs: 0.0
    extrapolations: 0.0

build:
  bounds: null  # by name or glob, as {"S_*": [0, null]}; null is x >= 0 for the simulated plant and none for tables
  koopman: {horizon: 1, guess: 100.0, prior: 1.0e-6, state: 1.0e-4, sensor: 1.0e-6, input: 1.0e-6}
  linear:
    horizons: [1, 2, 3, 5, 8, 12]
  paper: {horizon: 5, lambda_z: 600, lambda_alpha: 10000, noise_bounds: 0.008, p: 100, q: 100, r: 1000}  # and wolff

evaluate:
  horizons: []  # also score each model rebuilt for these

# The flows read the rest.
campaigns:
  methods: [koopman, linear, wolff, paper]  # the last once `make paper` has made it
  influent: dry
  workers: null  # one for each core, as far as the free memory goes
  estimation:
    horizons: [3, 4, 5, 6, 7]
    solver: condensed  # or reference, to time cvxpy with SCS
    reference_steps: 3
  sensitivity:
    levels: [1.0e-5, 1.0e-4, 1.0e-3, 1.0e-2]
    retrain: [koopman]  # the methods whose networks are trained again at each level; true is all
    vary: noise  # or instruments, to multiply the errors of data.evaluation.field by each of these:
    error_factors: [0, 0.33, 1, 2]

schedules:  # cron; null runs only when asked
  retrain: "0 1 * * 0"
  estimation: "0 2 * * 0"
  sensitivity: "0 3 * * 0"
  live: "*/15 * * * *"
  timezone: UTC
  prefect_port: 4200
  mlflow_port: 5000

live:
  table: null  # a growing file, or folder of files, of inputs and sensors
  out: data/live/estimates.csv
  state: data/live/estimator.state
  labs: null  # a growing file, or folder of files, of lab results; they correct the estimates and check the model
  lab_delay: null  # from sampling until a result is known, such as 6h
  lab_reported: null  # or the column of the time at which it was
  retrain_on_alarm: false  # start retrain when the error is much larger than in validation
