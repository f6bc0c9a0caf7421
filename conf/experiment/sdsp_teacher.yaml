# @package _global_
# Beyeler and others: orientation maps, bistable synapses with a teacher, and a race.
defaults: [sdsp_teacher_brader, _self_]

trainer:
  max_epochs: 2
model:
  front:
    _target_: snnlab.models.OrientationMaps
    filters:
      _target_: snnlab.nn.Gabor
      size: 7
      orientations: 4
      wavelength: 6.0
      sigma: 1.2
      aspect: 0.7
      energy: true
    competition: 1.1
    pool: 3
    stride: 2
    activity: 0.13
  per_class: 16
  max_rate: 155.0
  drive: 8.0
  balance: 0.08
  strong: 0.08
  inhibition: 0.037
  teacher_weight: 0.2
  bound: 10.0
