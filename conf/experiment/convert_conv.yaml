# @package _global_
# Train 12c5-pool-64c5-pool-10 on MNIST, and convert it.
defaults:
  - _convert
  - _self_

model:
  channels: [12, 64]
  hidden: []
task:
  optimizer:
    lr: 0.005
trainer:
  max_epochs: 6
stages:
  convert:
    task:
      steps: 16
