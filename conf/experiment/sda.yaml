# @package _global_
# Charles's supervised delays on a table, with our improvements.
defaults:
  - _charles
  - _self_
  - override /model: sda
  - override /task: teacher
  - override /data: iris

model:
  fields: auto
  whole_steps: false
  whole_delays: false
  fallback: true
  balanced: true
  decay: true
  weights: [0.5, 0.5]
  delays: [25.0, 35.0]
  max_delay: 60.0
  window: 120.0
  b: 0.0
  windows: false
  theta: [0.85, 0.85]
  late_theta: [0.85, 0.85]
  tau: 10.0
  eta: 5.0
  repel: 0.2
  references: 0.5
  first_phase: 0.1
  per_class: 6
  neighbours: 5
