defaults:
  - override /model/readout@_global_.model.readout: max_potential

_target_: snntorch.functional.ce_max_membrane_loss
