# @package _global_
model:
  tau_stdp: 17.0
  b: 0.1
  eta: 0.001
trainer:
  max_epochs: 15
