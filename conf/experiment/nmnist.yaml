# @package _global_
# A convolutional network on N-MNIST's event-camera recordings.
defaults:
  - override /model: conv
  - override /data: nmnist

data:
  batch_size: 32
  augment:
    shift: 2
model:
  channels: [16, 32]
  kernel_size: 5
  steps: 10
trainer:
  max_epochs: 15
