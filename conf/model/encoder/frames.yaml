_target_: snnlab.nn.Frames
_partial_: true
