# @package _global_
# Spike backpropagation with no error through silent neurons, and SGD at a high rate with momentum.
defaults: [stdp_pretrain_published, _self_]

task:
  mask_silent: true
  optimizer:
    lr: 0.3
    momentum: 0.9
trainer:
  max_epochs: 12
model:
  neuron:
    threshold: 1.0
