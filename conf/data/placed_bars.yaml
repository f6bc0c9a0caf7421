defaults: [_common, _self_]

_target_: snnlab.data.Bars
kind: placed
images: 4000
noise: 0.1
