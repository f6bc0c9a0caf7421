# @package _global_
# Panda and others: 400 neurons with one moving kernel each learn MNIST by STDP.
defaults:
  - _diehl_cook
  - _self_
  - override /model/rule: power_law

model:
  size: 400
  kernel_size: 20
  stride: 2
  dwell: null  # ms at each place; one step unless given
  rule:
    nearest: true
  excitatory:
    tau: 100.0
    refractory: 5.0
trainer:
  max_epochs: 1
