defaults: [_common, _self_]

_target_: snnlab.data.Shapes
copies: 80
noise: 0.02
