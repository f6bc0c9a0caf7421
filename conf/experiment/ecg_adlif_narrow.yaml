# @package _global_
# ecg_adlif at the paper's width of 36 neurons.
defaults: [ecg_adlif, _self_]

model:
  hidden: [36, 36]
  neuron:
    surrogate:
      scale: 0.2
trainer:
  max_epochs: 150
