"""Kernel learners on plain tensors. ``docs/kernels.md`` shows their use."""
