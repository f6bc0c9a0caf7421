# @package _global_
# smnist with the pixels in a fixed random order.
defaults: [smnist, _self_]

data:
  permuted: true
model:
  neuron:
    omega: [1.0, 85.0]
  integrator:
    tau: 20.0
trainer:
  max_epochs: 7
