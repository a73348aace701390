# For `make paper-short`. The networks, weights, Hankel record and trials are those of params.yaml. Training is shorter.
version: 1

data:
  source: simulated
  influent: dry
  offline: {steps: 21504}
  validation: {steps: 1344}
  hankel_training: {steps: 2000}
  evaluation: {influents: [dry]}

train:
  paper: {epochs: 16, learning_rate: 1.0e-3}
  koopman: {epochs: 10, cold_starts: 0.0, wrong_starts: 0.0, wrong_inputs: 0.0, extrapolations: 0.0}
