# @package _global_
# Learned delays on spoken digits.
defaults:
  - override /model: delay_net
  - override /data: fsdd

data:
  batch_size: 64
model:
  dropout: 0.2
  neuron:
    tau: 20.0
task:
  optimizer:
    lr: 0.005
  delay_lr_factor: 40.0
trainer:
  max_epochs: 25
