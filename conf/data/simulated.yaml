_target_: solarnets.datamodules.readers.simulated.SimulatedReader
cache_dir: ${cache_dir}
instrument: ${simulator.instrument}
days: ${simulator.days}
hours: ${simulator.hours}  # recorded each day, around noon
cameras: ${simulator.cameras}  # metres east and north of each all-sky camera and its pyranometer
seed: 0
