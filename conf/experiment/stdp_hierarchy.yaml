# @package _global_
# The latency hierarchy: two convolutions learn MNIST by STDP, and a linear SVM reads them.
defaults:
  - override /model: hierarchy
  - override /task: readout
  - override /data: mnist

data:
  batch_size: 100
  validation: 0.05
trainer:
  max_epochs: 1
stages:
  conv1:
    task: {_target_: snnlab.tasks.PretrainTask, layer: 1}
    trainer: {limit_train_batches: 30}
  conv2:
    task: {_target_: snnlab.tasks.PretrainTask, layer: 2}
    trainer: {limit_train_batches: 100}
  readout: {}
