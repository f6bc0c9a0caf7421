# @package _global_
# The same with our margin rule.
defaults: [first_spike_latency_published, _self_]

model:
  margin: 1.0
  decay: true
