# @package _global_
# Diehl and Cook: 1600 neurons learn MNIST by STDP, without labels.
defaults: [_diehl_cook, _self_]

model:
  size: 1600
  excitatory:
    theta_plus: 0.15
  rule:  # as for 6400. At the authors' 0.01, each neuron fires too seldom to learn in time
    a3_plus: 0.05
task:
  label_samples: 20000
trainer:
  max_epochs: 7
