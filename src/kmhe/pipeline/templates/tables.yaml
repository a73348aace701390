# The settings of `dvc repro` and the flows. kmhe's manual explains them, under "The pipeline" and "Deployment".
version: 1
name: $name  # of the registered model, the experiments and the deployments; give each project its own

data:
  source: tables
  tables:
    path: data/tables  # a file, or a folder of files
$tables
    # Any other reading option of `kmhe fit` can stand here too, such as period: 15min or zone: Europe/Paris.
    validation_share: 0.15  # of the lab rows
    test_share: 0.15  # the newest, on which the models are scored

train:
  koopman:  # the network that `kmhe fit` would train on these tables
$network

build:
  bounds: $bounds  # limits of the states, by name or glob, as {"*": [0, null]}
  koopman: {horizon: 1, guess: 100.0, prior: 1.0e-6, state: 1.0e-4, sensor: 1.0e-6, input: 1.0e-6}
  linear:
    horizons: [1, 2, 3, 5, 8, 12]
  paper: {horizon: 5, lambda_z: 600, lambda_alpha: 10000, noise_bounds: 0.008, p: 100, q: 100, r: 1000}  # and wolff

evaluate:
  horizons: []  # also score each model rebuilt for these

campaigns:
  methods: [koopman, linear, wolff]
  workers: null  # one for each core, as far as the free memory goes
  estimation:
    horizons: [3, 4, 5, 6, 7]

schedules:  # cron; null runs only when asked
  retrain: "0 1 * * 0"
  estimation: "0 2 * * 0"
  live: "*/15 * * * *"
  timezone: UTC
  prefect_port: 4200
  mlflow_port: 5000

live:
  table: null  # a growing file, or folder of files, of inputs and sensors
  out: data/live/estimates.csv
  state: data/live/estimator.state
  labs: null  # a growing file, or folder of files, of lab results; they correct the estimates, and retraining reads them
  lab_delay: null  # from sampling until a result is known, such as 6h
  lab_reported: null  # or the column of the time at which it was
  retrain_on_alarm: false  # start retrain when the error is much larger than in validation
