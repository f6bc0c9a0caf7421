_target_: snnlab.models.residual_ann
channels: [16, 32]
