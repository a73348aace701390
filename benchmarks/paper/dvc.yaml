vars:
  - options: --params benchmarks/paper/params.yaml --work data/paper --reports reports/paper

stages:
  data:
    wdir: ../..
    cmd: python -m kmhe.pipeline data ${options}
    params:
      - benchmarks/paper/params.yaml: [data]
    deps:
      - src/kmhe/evaluation/trials.py
      - src/kmhe/mbr
      - src/kmhe/pipeline/data_stage.py
      - src/kmhe/pipeline/outputs.py
    outs:
      - data/paper/records/offline.parquet
      - data/paper/records/validation.parquet
      - data/paper/records/test.parquet
      - data/paper/records/hankel_training.parquet
      - data/paper/records/hankel_estimation.parquet
      - data/paper/records/evaluation

  train:
    wdir: ../..
    cmd: python -m kmhe.pipeline train paper ${options}
    params:
      - benchmarks/paper/params.yaml: [train.paper]
    deps:
      - data/paper/records/offline.parquet
      - data/paper/records/validation.parquet
      - data/paper/records/test.parquet
      - data/paper/records/hankel_training.parquet
      - src/kmhe/pipeline/lifts.py
      - src/kmhe/pipeline/train_stage.py
      - src/kmhe/training/networks.py
      - src/kmhe/training/paper.py
      - src/kmhe/training/products.py
      - src/kmhe/training/runner.py
    outs: [data/paper/lifts/paper.lift]

  build:
    wdir: ../..
    cmd:
      - python -m kmhe.pipeline build paper ${options}
      - python -m kmhe.pipeline build wolff ${options}
    params:
      - benchmarks/paper/params.yaml: [build]
    deps:
      - data/paper/lifts/paper.lift
      - data/paper/records/offline.parquet
      - data/paper/records/validation.parquet
      - data/paper/records/hankel_estimation.parquet
      - src/kmhe/mhe
      - src/kmhe/online
      - src/kmhe/storage
      - src/kmhe/fitting
      - src/kmhe/pipeline/build_stage.py
    outs: [data/models/paper.kmhe, data/models/wolff.kmhe]

  evaluate:
    wdir: ../..
    cmd: python -m kmhe.pipeline evaluate paper wolff ${options}
    params:
      - benchmarks/paper/params.yaml: [evaluate]
    deps:
      - data/models/paper.kmhe
      - data/models/wolff.kmhe
      - data/paper/records/evaluation
      - src/kmhe/mhe
      - src/kmhe/online
      - src/kmhe/storage
      - src/kmhe/evaluation/plots.py
      - src/kmhe/evaluation/trials.py
      - src/kmhe/pipeline/evaluate_stage.py
      - src/kmhe/scoring.py
    outs:
      - data/paper/evaluated.json: {cache: false}
    metrics:
      - reports/paper/metrics.json: {cache: false}
      - reports/paper/state_errors.json: {cache: false}
    plots:
      - reports/paper/plots: {cache: false}
