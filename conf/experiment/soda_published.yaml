# @package _global_
# SODA as published, with the thesis's constants for each data set.
defaults:
  - _charles
  - _self_
  - override /model: soda
  - override /task: local
  - override /data: iris
