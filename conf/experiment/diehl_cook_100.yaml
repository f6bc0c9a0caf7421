# @package _global_
# Diehl and Cook: 100 neurons learn MNIST by STDP, without labels.
defaults:
  - _diehl_cook
  - _self_
  - override /model/rule: power_law

model:
  size: 100
  excitatory:
    theta_plus: 0.025
trainer:
  max_epochs: 2
