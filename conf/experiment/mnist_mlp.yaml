# @package _global_
# 784-800-10 on MNIST, by surrogate gradients.
defaults:
  - override /data: mnist

data:
  batch_size: 256
  augment:
    shift: 2
model:
  hidden: [800]
trainer:
  max_epochs: 20
