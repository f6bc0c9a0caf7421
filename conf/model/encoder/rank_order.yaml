_target_: snnlab.nn.RankOrder
_partial_: true
cutoff: 0.0
