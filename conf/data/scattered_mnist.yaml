defaults: [mnist, _self_]

_target_: snnlab.data.ScatteredMNIST
canvas: 112
sizes: [28, 112]  # of a digit's frame, in pixels
