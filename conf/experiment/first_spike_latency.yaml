# @package _global_
# First-spike STDP on the digits 0, 1 and 2 in a latency code, with our margin rule.
defaults: [first_spike_latency_published, _self_]

model:
  margin: 1.5
  decay: true
  weights: [0.02, 0.021]
  w_max: 0.2
  eta_minus: 0.003
  tau_plus: 30.0
