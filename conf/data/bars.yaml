defaults: [_common, _self_]

_target_: snnlab.data.Bars
kind: rotated
images: 4000
noise: 0.1
