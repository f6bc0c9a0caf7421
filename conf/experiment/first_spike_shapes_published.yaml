# @package _global_
# First-spike STDP on four overlapping shapes in a rate code, as published.
defaults:
  - override /model: first_spike
  - override /task: teacher
  - override /data: shapes

model:
  code: rate
  weights: [0.01, 0.011]
  eta_plus: 0.003
  eta_minus: 0.0018
  tau_plus: 10.0
  tau_minus: 25.0
trainer:
  max_epochs: 10
