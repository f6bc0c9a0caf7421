_target_: snnlab.tasks.PretrainTask
layer: 1  # among those that learn without labels
