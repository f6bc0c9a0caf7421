# @package _global_
# First-spike STDP on the digits 0, 1 and 2 in a latency code, as published.
defaults:
  - override /model: first_spike
  - override /task: teacher
  - override /data: mnist

data:
  keep: [0, 1, 2]
  train_samples: 300
  validation: 0.05
trainer:
  max_epochs: 10
