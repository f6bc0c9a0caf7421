defaults: [_common, _self_]

_target_: snnlab.data.MNIST
keep: null  # a list of classes; all unless given
