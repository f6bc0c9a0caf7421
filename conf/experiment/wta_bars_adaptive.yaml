# @package _global_
# wta_bars with inhibition that holds the total rate at 200 Hz.
defaults: [wta_bars, _self_]

model:
  inhibition: adaptive
