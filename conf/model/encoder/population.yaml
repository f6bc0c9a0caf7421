_target_: snnlab.nn.Population
_partial_: true
size: 5
width: 0.5
code: rate  # or latency
