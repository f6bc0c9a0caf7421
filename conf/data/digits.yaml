defaults: [_common, _self_]

_target_: snnlab.data.Digits
test: 0.2
