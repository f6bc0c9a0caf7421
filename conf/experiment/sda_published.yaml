# @package _global_
# SDA as published, with the thesis's constants for each data set.
defaults:
  - _charles
  - _self_
  - override /model: sda
  - override /task: teacher
  - override /data: iris

trainer:
  max_epochs: 15
