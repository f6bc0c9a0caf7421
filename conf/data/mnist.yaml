defaults: [_common, _self_]

_target_: snnlab.data.MNIST
root: data
