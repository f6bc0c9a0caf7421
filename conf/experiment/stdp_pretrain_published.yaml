# @package _global_
# The same, with the paper's spike backpropagation in place of surrogate gradients.
defaults:
  - stdp_pretrain
  - _self_
  - override /task: spike_backprop
  - override /model/readout: low_pass

model:
  steps: 16
  readout:
    tau: 16.0
