_target_: snnlab.tasks.TeacherTask
label_samples: null
