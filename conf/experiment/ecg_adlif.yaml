# @package _global_
# Adaptive LIF neurons on ECG in our form: wider, with a higher rate on a cosine, and clipping.
defaults:
  - ecg_adlif_published
  - _self_
  - override /task/scheduler: cosine

data:
  batch_size: 32
model:
  hidden: [64, 64]
  input_gain: 3.0
  neuron:
    surrogate:
      scale: 0.15
task:
  optimizer:
    lr: 0.05
trainer:
  max_epochs: 120
  gradient_clip_val: 1.5
