_target_: snnlab.nn.Latency
_partial_: true
cutoff: 0.0
