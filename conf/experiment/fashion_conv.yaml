# @package _global_
# A convolutional network on Fashion-MNIST, by surrogate gradients.
defaults:
  - override /model: conv
  - override /data: fashion_mnist

data:
  validation: 0.05
  augment:
    flip: true
model:
  channels: [32, 64, 64]
  pool: [2, 2, 1]
  hidden: [256]
  dropout: 0.1
trainer:
  max_epochs: 12
