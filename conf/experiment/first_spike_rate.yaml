# @package _global_
# First-spike STDP on the digits 0, 1 and 2 in a rate code, with our margin rule.
defaults: [first_spike_rate_published, _self_]

data:
  train_samples: 3000  # with the 300 of the thesis, accuracy is a point lower
trainer:
  max_epochs: 4
model:
  margin: 2.0
  decay: true
  fixed_phase: true
  weights: [0.0005, 0.001]
  eta_plus: 0.0001
  eta_minus: 0.0
  tau_plus: 10.0
