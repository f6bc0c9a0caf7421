_target_: snnlab.nn.KWinners
_partial_: true
k: 32
tau: 10.0
threshold: 1.0
