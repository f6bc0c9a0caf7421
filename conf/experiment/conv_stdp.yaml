# @package _global_
# Panda and others: 400 neurons with one moving kernel each learn MNIST by STDP.
defaults:
  - _diehl_cook
  - _self_
  - override /model/rule: power_law

model:
  size: 400
  kernel_size: 25
  stride: 1
  dwell: null  # ms at each place; one step unless given
  max_rate: 250.0
  rate_step: 50.0
  duration: 200.0
  weight_sum: 100.0
  rule:
    eta: 0.03
    target: 0.05
    tau_pre: 6.0
    mu: 0.15
    nearest: true
  excitatory:
    tau: 100.0
    tau_exc: 0.4
    theta_plus: 0.04
trainer:
  max_epochs: 2
