# @package _global_
# A small SEW ResNet on CIFAR-10, sized for two cores.
defaults:
  - _cifar10_small
  - _self_
  - override /model: resnet

model:
  steps: 2  # nearly as good as 4 for each epoch, and so better for each minute
  neuron:
    tau: 2.0
    threshold: 0.5
    reset: zero
