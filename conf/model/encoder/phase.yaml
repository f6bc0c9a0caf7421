_target_: snnlab.nn.Phase
_partial_: true
period: 8.0
cutoff: 0.0
