# @package _global_
# The same, with adaptive inhibition and 20 prior neurons that decide it.
defaults: [wta_prior, _self_]

model:
  inhibition: adaptive
  prior_neurons: 10
  prior_rate: 200.0
