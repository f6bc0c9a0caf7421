# @package _global_
# Train 784-1200-1200-10 on MNIST, and convert it.
defaults:
  - _convert
  - _self_

data:
  batch_size: 256
model:
  hidden: [1200, 1200]
task:
  optimizer:
    lr: 0.001
trainer:
  max_epochs: 6
