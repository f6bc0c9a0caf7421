_target_: snnlab.models.own_ann
network:
  _target_: ???  # your class. Add its arguments as +model.network.NAME=VALUE
