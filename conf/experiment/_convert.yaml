# @package _global_
defaults:
  - _train_first
  - /task@stages.convert.task: convert
  - _self_
  - override /model: ann
  - override /data: mnist

data:
  validation: 0.05
  augment:
    shift: 1
