# @package _global_
# A stochastic winner-take-all circuit learns the angles of bars.
defaults:
  - override /model: wta
  - override /task: local
  - override /data: bars

task:
  label_samples: 1000
  study:
    _target_: snnlab.tasks.BarStudy
trainer:
  max_epochs: 1
  log_every_n_steps: 1
