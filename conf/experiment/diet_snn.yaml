# @package _global_
# DIET-SNN: train an ANN, convert it, then learn weights, leaks and thresholds in 5 steps.
defaults:
  - _convert
  - _self_

model:
  channels: [12, 64]
  hidden: []
  bias: false
task:
  optimizer:
    lr: 0.005
trainer:
  max_epochs: 6
stages:
  convert:
    task:
      steps: 5
      method: spiking
      percentile: 99.7
      per_channel: false
      trainable: true
  tune:
    task:
      _target_: snnlab.tasks.GradientTask
      loss: ${task.loss}
      scheduler: ${task.scheduler}
      optimizer:
        _target_: torch.optim.Adam
        _partial_: true
        lr: 0.002
    trainer:
      max_epochs: 3
