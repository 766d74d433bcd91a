# For `wandb sweep docs/wandb_sweep.yaml`, then `wandb agent`. Add your data's overrides to the command.
method: bayes
metric:
  name: validation/objective
  goal: minimize
parameters:
  model.learning_rate: {distribution: log_uniform_values, min: 0.0003, max: 0.01}
  model.dropout: {min: 0.0, max: 0.3}
  model.width: {values: [64, 128, 256]}
command: [solarnets, train, experiment=nowcaster, logger=wandb, baselines=false, "${args_no_hyphens}"]
