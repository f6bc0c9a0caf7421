# @package _global_
# Train a residual network on Fashion-MNIST, and convert it.
defaults:
  - _convert
  - _self_
  - override /model: residual_ann
  - override /data: fashion_mnist

data:
  augment:
    shift: 0
task:
  optimizer:
    lr: 0.005
trainer:
  max_epochs: 3
