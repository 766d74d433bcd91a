_target_: lightning.pytorch.loggers.WandbLogger
project: solarnets
entity: null
name: null
group: null  # in a sweep, the name of its folder
job_type: ${name}
offline: false
