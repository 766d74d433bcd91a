"""Names of earlier releases that the package itself no longer calls. ``_moved`` leads their old paths here."""

from typing import NamedTuple, cast

import torch

from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.interface import Reader, Recording
from solarnets.deploy._files import PRETRAINED
from solarnets.deploy._loader import Wishes, load_model
from solarnets.deploy.pretrained import Pretrained, stated_site
from solarnets.devices import CPU


def given_reader(settings: Settings) -> Reader:
    """The reader that the ``data`` and ``site`` of a command describe. Without a ``data=``, it is of a table."""
    return load_model(PRETRAINED).reader(stated_site(settings["site"]), settings["data"])


class AtSite(NamedTuple):
    """The pretrained model for a site, the reading that it was built from, and notes for the user."""

    model: Pretrained
    recording: Recording
    notes: list[str]


def pretrained_at_site(settings: Settings, start: int | None, device: torch.device = CPU) -> AtSite:
    """Build the model that ``model=pretrained`` stands for.

    Args:
        settings: Those of ``conf/saved.yaml``, in plain values.
        start: The first issue time in UTC nanoseconds, or ``None`` for the newest.
        device: Where to run it.
    """
    wishes = Wishes(settings["horizons"], start, settings["sun_check"])
    model = load_model(settings["model_file"], device)
    placed = model.at_site(stated_site(settings["site"]), given_reader(settings), wishes)
    return AtSite(cast(Pretrained, placed.model), cast(Recording, placed.recording), placed.notes)
