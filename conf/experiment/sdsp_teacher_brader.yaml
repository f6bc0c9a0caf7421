# @package _global_
# Brader and others: bistable synapses learn MNIST's pixels with a teacher.
defaults:
  - override /model: pools
  - override /task: teacher
  - override /data: mnist

data:
  batch_size: 500  # images for each call of the kernel, which still learns after every one
  validation: 0.05
task:
  label_samples: 1000
trainer:
  max_epochs: 5
  log_every_n_steps: 10
