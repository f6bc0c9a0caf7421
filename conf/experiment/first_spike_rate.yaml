# @package _global_
# The same with our margin rule.
defaults: [first_spike_rate_published, _self_]

model:
  margin: 1.0
  decay: true
  fixed_phase: true
