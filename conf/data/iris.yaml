defaults: [_common, _self_]

_target_: snnlab.data.Iris
test: 0.3
