"""Gathering rows batch by batch, so that a long record is held only once."""

import torch
from torch import Tensor


class Columns:
    """A table on the CPU that is filled part by part.

    Args:
        parts: How many are expected. Room is made for as many of the first one's length.
    """

    def __init__(self, parts: int) -> None:
        self._parts = parts
        self._room: dict[str, Tensor] = {}
        self._filled = 0

    def add(self, part: dict[str, Tensor]) -> None:
        """Append rows. Every part has the same columns."""
        start = self._filled
        for name, values in part.items():
            self._filled = start + len(values)
            if name not in self._room:
                self._room[name] = torch.empty(self._parts * len(values), *values.shape[1:], dtype=values.dtype)
            room = self._room[name]
            if self._filled > len(room):
                self._room[name] = torch.cat([room[:start], values.cpu()])
            else:
                room[start : self._filled] = values.cpu()

    def rows(self) -> dict[str, Tensor]:
        """Those so far, without a copy."""
        return {name: room[: self._filled] for name, room in self._room.items()}
