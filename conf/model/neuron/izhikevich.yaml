_target_: snnlab.nn.Izhikevich
_partial_: true
preset: regular
