# @package _global_
# first_spike_rate with the rule and constants as published.
defaults: [first_spike_latency_published, _self_]

model:
  code: rate
  tau: .inf
  weights: [0.001, 0.011]
  delays: [1.0, 2.0]
  eta_plus: 0.002
  eta_minus: 0.005
  tau_plus: 5.0
  tau_minus: 5.0
  w_max: 0.05
