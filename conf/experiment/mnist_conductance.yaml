# @package _global_
# 784-400-10 on MNIST with conductance neurons, by surrogate gradients.
defaults:
  - override /data: mnist
  - override /model/neuron: conductance

model:
  hidden: [400]
trainer:
  max_epochs: 10
