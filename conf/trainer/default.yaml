_target_: lightning.Trainer
accelerator: auto  # a GPU if there is one
devices: 1
num_nodes: 1
precision: 32-true  # or bf16-mixed, 16-mixed; solvers keep float64
max_epochs: 1  # closed-form models need one pass, and the others set their own
limit_train_batches: null  # in an epoch
gradient_clip_val: null
deterministic: null  # warn makes a GPU repeat its results where it can
log_every_n_steps: 10
num_sanity_val_steps: 0
use_distributed_sampler: false  # the data module shares out the rows itself
inference_mode: false
enable_checkpointing: false  # a run keeps its own, to resume from
enable_model_summary: false
enable_progress_bar: false
