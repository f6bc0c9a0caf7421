# @package _global_
data:
  validation: 0.0  # the last epoch is kept, as in the thesis
  split_seed: ${seed}
  batch_size: 256
trainer:
  max_epochs: 20
