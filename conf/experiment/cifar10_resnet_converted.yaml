# @package _global_
# The network of cifar10_resnet with ReLUs, trained alike and then converted at as many steps.
defaults:
  - _train_first
  - /task@stages.convert.task: convert
  - _cifar10_small
  - _self_
  - override /model: resnet_ann

stages:
  convert:
    task:
      steps: 4
