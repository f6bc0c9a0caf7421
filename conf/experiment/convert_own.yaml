# @package _global_
# Convert your own ANN: give model.network._target_ and task.weights.
defaults:
  - override /model: own_ann
  - override /task: convert
  - override /data: mnist
