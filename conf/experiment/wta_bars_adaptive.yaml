# @package _global_
# The same, with inhibition that holds the total rate at 200 Hz.
defaults: [wta_bars, _self_]

model:
  inhibition: adaptive
