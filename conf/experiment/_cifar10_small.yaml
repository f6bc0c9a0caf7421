# @package _global_
# What cifar10_resnet shares with its twin of ReLUs.
defaults:
  - override /data: cifar10
  - override /task/optimizer: muon

data:
  batch_size: 128
  validation: 0.04
  augment:  # repeated here, so that data=image_folder gets it too
    shift: 4
    flip: true
    cutout: 8
model:
  channels: [64, 128, 256]
  blocks: 1
  stem_stride: 2
task:
  optimizer:
    weight_decay: 0.2
trainer:
  max_epochs: 40
