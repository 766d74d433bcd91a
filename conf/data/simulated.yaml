_target_: solarnets.datamodules.readers.simulated.SimulatedReader
cache_dir: ${cache_dir}
days: 12
hours: 1.5  # recorded each day, around noon
seed: 0
