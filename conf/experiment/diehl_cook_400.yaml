# @package _global_
# Diehl and Cook: 400 neurons learn MNIST by STDP, without labels.
defaults: [_diehl_cook, _self_]

model:
  size: 400
  excitatory:
    theta_plus: 0.05
trainer:
  max_epochs: 3
