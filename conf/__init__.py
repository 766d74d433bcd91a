"""The Hydra configs. ``docs/configuration.md`` explains each key."""

from omegaconf import OmegaConf

# The first of its arguments that is not null.
OmegaConf.register_new_resolver(
    "solarnets.first", lambda *values: next(v for v in values if v is not None), replace=True
)
OmegaConf.register_new_resolver("solarnets.unless_zero", lambda value: value or None, replace=True)
