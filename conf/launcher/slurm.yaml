# @package _global_
# One Slurm job for each trial, with a task for each device. It needs the extra [sweeps].
defaults:
  - override /hydra/launcher: submitit_slurm

launcher:
  partition: null
  account: null
  gpus: ${trainer.devices}  # on each node; 0 for none
  cpus: 4  # for each task
  memory: 16  # GB on each node
  minutes: 240
  requeues: 10  # after running out of time; a pre-empted job is always requeued
  parallel: 16  # trials at once

hydra:
  mode: MULTIRUN
  launcher:
    partition: ${launcher.partition}
    account: ${launcher.account}
    nodes: ${trainer.num_nodes}
    tasks_per_node: ${trainer.devices}
    gpus_per_node: ${solarnets.unless_zero:${launcher.gpus}}
    cpus_per_task: ${launcher.cpus}
    mem_gb: ${launcher.memory}
    timeout_min: ${launcher.minutes}
    max_num_timeout: ${launcher.requeues}
    array_parallelism: ${launcher.parallel}
    signal_delay_s: 30
    additional_parameters:
      requeue: true
