defaults:
  - override /model/readout: max_potential

_target_: snntorch.functional.ce_max_membrane_loss
