# @package _global_
defaults:
  - override /model: diehl_cook
  - override /task: local
  - override /data: mnist

data:
  batch_size: 500  # images for each call of the kernel, which still learns after every one
  validation: 0.05
task:
  label_samples: 10000
trainer:
  log_every_n_steps: 10
