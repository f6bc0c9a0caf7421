_target_: snnlab.tasks.ReadoutTask
study: null
