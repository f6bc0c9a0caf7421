_target_: snnlab.tasks.Muon
_partial_: true
lr: 0.003  # the learning rate
weight_decay: 0.1  # how strongly the weights are drawn to 0
