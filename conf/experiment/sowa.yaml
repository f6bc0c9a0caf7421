# @package _global_
# Charles's self-organising weights on a table, with our improvements.
defaults:
  - _charles
  - _self_
  - override /model: sowa
  - override /task: local
  - override /data: iris

model:
  fields: auto
  whole_steps: false
  fallback: true
  balanced: true
  decay: true
  theta: [0.15, 0.15]
  tau: 10.0
  eta: 0.1
  b: 0.0
  side: 7
  neighbours: 5
