_target_: snnlab.models.plain_ann
channels: []
hidden: [256]
kernel_size: 5
bias: true
dropout: 0.0
