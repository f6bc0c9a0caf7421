# @package _global_
# wta_prior with adaptive inhibition and 20 prior neurons that decide the cross.
defaults: [wta_prior, _self_]

model:
  inhibition: adaptive
  prior_neurons: 10
  prior_rate: 200.0
