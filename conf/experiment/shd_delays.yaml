# @package _global_
# Learned delays on the Spiking Heidelberg Digits, after the published recipe.
defaults:
  - override /model: delay_net
  - override /model/readout: softmax_sum
  - override /task/optimizer: adam
  - override /data: shd

data:
  batch_size: 256
model:
  hidden: [256, 256]
  steps: 120
  tail: 360.0  # half the range of delays, for each of the three layers
  dropout: 0.4
  # The authors' 10.05 ms by Euler steps of 10 ms keep 0.005 of the potential, as this does.
  tau_readout: 1.886
  neuron:
    tau: 1.886
    reset: zero
    surrogate:
      alpha: 5.0
task:
  loss:
    label_smoothing: 0.0
  optimizer:
    lr: 0.005  # the peak of one cycle
    weight_decay: 1.0e-5
  scheduler:
    warmup: 0.3
  delay_lr_factor: 20.0  # 0.1 steps
  anneal: 0.25
trainer:
  max_epochs: 150
