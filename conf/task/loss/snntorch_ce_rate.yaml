defaults:
  - override /model/readout@_global_.model.readout: count

_target_: snntorch.functional.ce_rate_loss
