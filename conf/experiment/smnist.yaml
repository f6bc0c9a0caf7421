# @package _global_
# Resonate-and-fire neurons read MNIST one pixel at a step.
defaults:
  - override /model: recurrent
  - override /model/neuron: resonate_and_fire
  - override /model/readout: last_potential
  - override /task/optimizer: adam
  - override /data: smnist

data:
  batch_size: 32
  validation: 0.03
model:
  hidden: [256]
  init: uniform
  input_gain: 30.0
  neuron:
    omega: [1.0, 50.0]
  integrator:
    tau: 100.0
task:
  optimizer:
    lr: 0.05
trainer:
  max_epochs: 4
  gradient_clip_val: 1.0
