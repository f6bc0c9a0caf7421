# @package _global_
# A convolutional network on MNIST, by surrogate gradients.
defaults:
  - override /model: conv
  - override /data: mnist

data:
  validation: 0.05
  augment:
    shift: 2
    rotate: 10.0
    zoom: 0.1
model:
  channels: [32, 64, 64]
  pool: [2, 2, 1]
  hidden: [256]
trainer:
  max_epochs: 8
