defaults: [_common, _self_]

_target_: snnlab.data.Charts
uci: true
test: 0.333
