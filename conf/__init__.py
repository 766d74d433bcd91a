"""The Hydra configs. ``docs/configuration.md`` explains each key."""
