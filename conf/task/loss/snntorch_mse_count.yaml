defaults:
  - override /model/readout@_global_.model.readout: count

_target_: snntorch.functional.mse_count_loss
correct_rate: 0.8
incorrect_rate: 0.2
