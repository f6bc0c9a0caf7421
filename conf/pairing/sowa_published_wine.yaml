# @package _global_
model:
  tau_stdp: 17.0
  eta: 0.02
trainer:
  max_epochs: 25
