# @package _global_
# Beyeler and others: orientation maps, bistable synapses with a teacher, and a race.
defaults: [sdsp_teacher_brader, _self_]

model:
  front:
    _target_: snnlab.models.OrientationMaps
    filters:
      _target_: snnlab.nn.Gabor
      size: 7
      orientations: 4
      wavelength: 6.0
      sigma: 1.5
      aspect: 0.7
      energy: true
    competition: 1.0
    pool: 3
    stride: 2
    activity: 0.1
  bound: 10.0
