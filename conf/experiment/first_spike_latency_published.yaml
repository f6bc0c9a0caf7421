# @package _global_
# first_spike_latency with the rule and constants as published.
defaults:
  - override /model: first_spike
  - override /task: teacher
  - override /data: mnist_012

data:
  train_samples: 300
  validation: 0.05
trainer:
  max_epochs: 10
