# @package _global_
# Horizontal and vertical bars, with two prior neurons that sway a cross.
defaults:
  - wta_bars
  - _self_
  - override /data: placed_bars

model:
  prior_neurons: 1
