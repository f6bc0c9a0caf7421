defaults:
  - _common
  - _self_
  - override /model/encoder@_global_.model.encoder: frames

_target_: snnlab.data.SHD
steps: ${model.steps}
dt: 10.0  # ms in a frame
merge: 5  # neighbouring units that count as one
