defaults: [mnist, _self_]

_target_: snnlab.data.ScatteredMNIST
canvas: 144
sizes: [44, 144]  # of a digit's frame, in pixels
