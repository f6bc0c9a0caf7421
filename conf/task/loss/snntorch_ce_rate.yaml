defaults:
  - override /model/readout: count

_target_: snntorch.functional.ce_rate_loss
