_target_: snnlab.tasks.LocalTask
label_samples: null  # that label the neurons before each validation; all unless given
study: null
