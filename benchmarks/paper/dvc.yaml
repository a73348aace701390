# A DVC project of its own, so that the main one is whole without it. Its files lie outside it, so none is cached.
vars:
  - run: cd ../.. && python -m kmhe.pipeline
  - options: --params benchmarks/paper/params.yaml --work data/paper --reports reports/paper

stages:
  check:
    cmd: ${run} check ${options}
    always_changed: true
    outs:
      - ../../data/paper/code: {cache: false}

  data:
    cmd: ${run} data ${options}
    params: [data]
    deps: [../../data/paper/code/data]
    outs:
      - ../../data/paper/records: {cache: false}

  train:
    cmd: ${run} train paper ${options}
    params: [train.paper]
    deps:
      - ../../data/paper/code/train
      - ../../data/paper/records/offline.parquet
      - ../../data/paper/records/validation.parquet
      - ../../data/paper/records/test.parquet
      - ../../data/paper/records/hankel_training.parquet
    outs:
      - ../../data/paper/lifts/paper.lift: {cache: false}

  build:
    cmd:
      - ${run} build paper ${options}
      - ${run} build wolff ${options}
    params: [build]
    deps:
      - ../../data/paper/code/build
      - ../../data/paper/lifts/paper.lift
      - ../../data/paper/records/offline.parquet
      - ../../data/paper/records/validation.parquet
      - ../../data/paper/records/hankel_estimation.parquet
    outs:
      - ../../data/models/paper.kmhe: {cache: false}
      - ../../data/models/wolff.kmhe: {cache: false}

  evaluate:
    cmd: ${run} evaluate paper wolff --no-timings ${options}
    params: [evaluate]
    deps:
      - ../../data/paper/code/evaluate
      - ../../data/models/paper.kmhe
      - ../../data/models/wolff.kmhe
      - ../../data/paper/records/evaluation
    outs:
      - ../../reports/paper/metrics.json: {cache: false}
      - ../../reports/paper/state_errors.json: {cache: false}
      - ../../reports/paper/plots: {cache: false}
      - ../../mlruns/receipts/paper-evaluate: {cache: false}
