stages:
  data:
    cmd: python -m kmhe.pipeline data
    params: [data]
    deps:
      - ${data.tables.path}
      - src/kmhe/evaluation/trials.py
      - src/kmhe/fitting/splitting.py
      - src/kmhe/mbr
      - src/kmhe/pipeline/data_stage.py
      - src/kmhe/pipeline/outputs.py
      - src/kmhe/records
      - src/kmhe/tables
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
      - data/records/offline.parquet
      - data/records/validation.parquet
      - data/records/test.parquet
      - src/kmhe/fitting/completion.py
      - src/kmhe/fitting/lab_values.py
      - src/kmhe/pipeline/lifts.py
      - src/kmhe/pipeline/train_stage.py
      - src/kmhe/records/record.py
      - src/kmhe/training
    outs: [data/lifts/koopman.lift]

  build-koopman:
    cmd: python -m kmhe.pipeline build koopman
    params: [build.bounds, build.koopman, data.source]
    deps:
      - data/lifts/koopman.lift
      - data/records/offline.parquet
      - data/records/validation.parquet
      - src/kmhe/mhe
      - src/kmhe/online
      - src/kmhe/storage
      - src/kmhe/fitting
      - src/kmhe/pipeline/build_stage.py
    outs: [data/models/koopman.kmhe]

  build-linear:
    cmd: python -m kmhe.pipeline build linear
    params: [build.bounds, build.linear, data.source]
    deps:
      - data/records/offline.parquet
      - data/records/validation.parquet
      - src/kmhe/mhe
      - src/kmhe/online
      - src/kmhe/storage
      - src/kmhe/fitting
      - src/kmhe/pipeline/build_stage.py
    outs: [data/models/linear.kmhe]

  evaluate:
    cmd: python -m kmhe.pipeline evaluate koopman linear
    params: [evaluate]
    deps:
      - data/models/koopman.kmhe
      - data/models/linear.kmhe
      - data/records/evaluation
      - src/kmhe/mhe
      - src/kmhe/online
      - src/kmhe/storage
      - src/kmhe/evaluation/plots.py
      - src/kmhe/evaluation/trials.py
      - src/kmhe/pipeline/evaluate_stage.py
      - src/kmhe/scoring.py
    outs:
      # Receipts are neither cached nor committed, so that a fresh clone fills its own MLflow.
      - data/evaluated.json: {cache: false}
    metrics:
      - reports/metrics.json: {cache: false}
      - reports/state_errors.json: {cache: false}
    plots:
      - reports/plots: {cache: false}

  register:
    cmd: python -m kmhe.pipeline register koopman
    deps:
      - data/models/koopman.kmhe
      - reports/metrics.json
      - src/kmhe/pipeline/register_stage.py
    outs:
      - data/registered.json: {cache: false}
