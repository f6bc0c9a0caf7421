# @package _global_
# stdp_pretrain with the paper's spike backpropagation in place of surrogate gradients.
defaults:
  - stdp_pretrain
  - _self_
  - override /task: spike_backprop
  - override /model/readout: low_pass

task:
  optimizer:
    lr: 0.02
    momentum: 0.0
trainer:
  max_epochs: 5
model:
  steps: 16
  neuron:
    threshold: 0.5
  readout:
    tau: 16.0
