_target_: lightning.Trainer
accelerator: auto  # a GPU if there is one
devices: 1
max_epochs: 1  # closed-form models need one pass
num_sanity_val_steps: 0
inference_mode: false
enable_checkpointing: false
enable_model_summary: false
enable_progress_bar: false
