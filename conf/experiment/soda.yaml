# @package _global_
# Charles's self-organising delays on a table, with our improvements.
defaults:
  - _charles
  - _self_
  - override /model: soda
  - override /task: local
  - override /data: iris

model:
  fields: auto
  whole_steps: false
  whole_delays: false
  own_time: false
  fallback: true
  balanced: true
  decay: true
  weights: [0.5, 0.5]
  delays: [25.0, 35.0]
  max_delay: 60.0
  window: 120.0
  b: 0.0
  theta: [0.8, 0.8]
  tau: 10.0
  eta: 14.0
  references: 0.4
  side: 8
  neighbours: 15
