defaults: [mnist, _self_]

keep: [0, 1, 2]
