_target_: snnlab.tasks.warmup_cosine
_partial_: true
warmup: 0.05
