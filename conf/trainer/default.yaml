# Add any other argument of Lightning's Trainer with a plus, as in +trainer.val_check_interval=0.5.
max_epochs: 10
max_steps: -1
max_time: null  # "DD:HH:MM:SS"
accelerator: auto
devices: 1
precision: 32-true  # or bf16-mixed, 16-mixed, 64-true
gradient_clip_val: null
accumulate_grad_batches: 1
limit_train_batches: null
limit_val_batches: null
check_val_every_n_epoch: 1
log_every_n_steps: 50
enable_progress_bar: true
patience: null  # stop after this many validations without a better accuracy
checkpoint_seconds: 120  # also save this often within an epoch
