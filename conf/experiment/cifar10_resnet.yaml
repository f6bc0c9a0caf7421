# @package _global_
# A small SEW ResNet on CIFAR-10, sized for two cores.
# It learns at two steps, which is cheaper, and then goes on at four (Deng and others, 2022).
defaults:
  - _cifar10_small
  - _self_
  - override /model: resnet

model:
  steps: 4
  neuron:
    tau: 2.0
    threshold: 0.5
    reset: zero
stages:
  short:
    task: {steps: 2}
  full:
    task:
      steps: ${model.steps}
      optimizer: {lr: 0.001}
    trainer: {max_epochs: 11}
