# @package _global_
# The latency hierarchy from S1 to C2, at five scales, on digits of random size and place.
defaults:
  - override /model: hierarchy_c2
  - override /task: readout
  - override /data: scattered_mnist

data:
  batch_size: 50
  validation: 0.02
  train_samples: 6000
trainer:
  max_epochs: 1
stages:
  s2:
    task: {_target_: snnlab.tasks.PretrainTask, layer: 1}
  readout: {}
