# @package _global_
# SOWA as published, with the thesis's constants for each data set.
defaults:
  - _charles
  - _self_
  - override /model: sowa
  - override /task: local
  - override /data: iris
