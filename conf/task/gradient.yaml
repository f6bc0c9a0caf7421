defaults:
  - _self_
  - loss: cross_entropy
  - optimizer: adamw
  - scheduler: cosine

_target_: snnlab.tasks.GradientTask
scheduler: null
