# @package _global_
# Lee and others: two convolutions learn MNIST by STDP, then all by surrogate gradients.
defaults:
  - override /model: stdp_conv
  - override /data: mnist

data:
  batch_size: 64
  validation: 0.05
  augment:
    shift: 1
    rotate: 8.0
    zoom: 0.08
task:
  optimizer:
    lr: 0.004
trainer:
  max_epochs: 10
stages:
  conv1:
    task: {_target_: snnlab.tasks.PretrainTask, layer: 1}
    trainer: {max_epochs: 1, limit_train_batches: 50}
  conv2:
    task: {_target_: snnlab.tasks.PretrainTask, layer: 2}
    trainer: {max_epochs: 1, limit_train_batches: 50}
  supervised: {}
