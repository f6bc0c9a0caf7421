# @package _global_
# A small table gives few steps in an epoch.
task:
  optimizer:
    lr: 0.01
trainer:
  max_epochs: 60
