_target_: snnlab.nn.Synchrony
_partial_: true
period: 4.0
