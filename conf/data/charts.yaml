defaults: [_common, _self_]

_target_: snnlab.data.Charts
test: 0.333
