defaults: [_common, _self_]

_target_: snnlab.data.Table
path: ???
label: null  # a name, or a number from 1
ignore: []
header: null  # true or false; found out unless given
decimal: null  # point or comma; likewise
sheet: null
test: 0.2
