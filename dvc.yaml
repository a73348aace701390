stages:
  # Lists the files of kmhe that each stage imports, with their hashes. A stage depends on its own list.
  check:
    cmd: python -m kmhe.pipeline check
    deps: [src/kmhe]
    outs:
      - data/code: {cache: false}

  data:
    cmd: python -m kmhe.pipeline data
    params: [data]
    deps:
      - data/code/data
      - ${data.tables.path}
    outs:
      - data/records/offline.parquet
      - data/records/validation.parquet
      - data/records/test.parquet
      - data/records/hankel_training.parquet
      - data/records/hankel_estimation.parquet
      - data/records/evaluation

  train:
    cmd: python -m kmhe.pipeline train koopman
    params: [train.koopman]
    deps:
      - data/code/train
      - data/records/offline.parquet
      - data/records/validation.parquet
      - data/records/test.parquet
    outs: [data/lifts/koopman.lift]

  build-koopman:
    cmd: python -m kmhe.pipeline build koopman
    params: [build.bounds, build.koopman, data.source]
    deps:
      - data/code/build
      - data/lifts/koopman.lift
      - data/records/offline.parquet
      - data/records/validation.parquet
    outs: [data/models/koopman.kmhe]

  build-linear:
    cmd: python -m kmhe.pipeline build linear
    params: [build.bounds, build.linear, data.source]
    deps:
      - data/code/build
      - data/records/offline.parquet
      - data/records/validation.parquet
    outs: [data/models/linear.kmhe]

  build-wolff:
    cmd: python -m kmhe.pipeline build wolff
    params: [build.bounds, build.paper, data.source]
    deps:
      - data/code/build
      - data/records/offline.parquet
      - data/records/hankel_estimation.parquet
      - data/records/validation.parquet
    outs: [data/models/wolff.kmhe]

  choose:
    cmd: python -m kmhe.pipeline choose
    params: [build.bounds, data.source]
    deps:
      - data/code/choose
      - data/models/koopman.kmhe
      - data/records/offline.parquet
      - data/records/validation.parquet
    outs: [data/models/chosen.kmhe]

  evaluate:
    cmd: python -m kmhe.pipeline evaluate chosen koopman linear wolff --no-timings
    params: [evaluate, data.source]
    deps:
      - data/code/evaluate
      - data/models/chosen.kmhe
      - data/models/koopman.kmhe
      - data/models/linear.kmhe
      - data/models/wolff.kmhe
      - data/records/evaluation
    outs:
      - reports/metrics.json: {cache: false}
      - reports/state_errors.json: {cache: false}
      - reports/curves: {cache: false}
      - reports/plots: {cache: false}
      # Receipts are neither cached nor committed, so that a new MLflow store gets filled.
      - mlruns/receipts/evaluate: {cache: false}
    metrics:
      - reports/summary.json: {cache: false}

  register:
    cmd: python -m kmhe.pipeline register chosen
    deps:
      - data/code/register
      - data/models/chosen.kmhe
      - data/models/linear.kmhe
      - data/records/test.parquet
      - reports/metrics.json
    outs:
      - mlruns/receipts/register: {cache: false}

plots:
  - reports/curves/errors.json:
      title: Error by state
      template: .dvc/plots/errors.json
      x: error
      y: state
      x_label: RMSE, in standard deviations of the state
  - reports/curves/trajectories.json:
      title: Estimates (lines) and truth (dots) in the first trial
      template: .dvc/plots/trajectories.json
      x: time
      y: estimate
  - reports/plots
