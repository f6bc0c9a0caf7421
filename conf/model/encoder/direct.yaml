_target_: snnlab.nn.Direct
_partial_: true
