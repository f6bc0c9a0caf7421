# @package _global_
# The control for ECG: a GRU, which does not spike, with as many parameters as ecg_adlif.
defaults:
  - override /model: gru
  - override /task/optimizer: adam
  - override /data: ecg

data:
  batch_size: 32
model:
  hidden: [63]
task:
  loss:
    label_smoothing: 0.0
  optimizer:
    lr: 0.02
trainer:
  max_epochs: 40
  gradient_clip_val: 1.5
