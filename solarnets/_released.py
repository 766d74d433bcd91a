"""Names of earlier releases that the package itself no longer calls. ``_moved`` leads their old paths here."""

from collections.abc import Callable
from pathlib import Path
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import pvlib
import torch

from solarnets.datamodules.readers.description import Settings
from solarnets.datamodules.readers.interface import Live, Reader, Recording
from solarnets.deploy._engine import ALONE, Engine, Options
from solarnets.deploy._files import PRETRAINED
from solarnets.deploy._loader import Trained, Wishes, load_model
from solarnets.deploy.exported import Deployed
from solarnets.deploy.follow import _Files, _Following
from solarnets.deploy.pretrained import Pretrained, stated_site
from solarnets.deploy.stream import Stream
from solarnets.devices import CPU
from solarnets.predictors.decisions import Request
from solarnets.solar.site import Site, utc_index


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


class Follower(_Following):
    """Appends one site's forecast for each new frame or row, through a :class:`solarnets.deploy.ledger.Ledger`.

    Args:
        model: An export, or the pretrained model.
        reader: Gives the reader for a :class:`Live`.
        output: A CSV or JSON-lines file.
        start: The first issue time, if there is no state to resume; ``None`` for the newest.
        wait: Seconds for which a late source, or a frame that cannot be read yet, is waited for.
        overwrite: Whether to begin anew.
        warm_up: Days before ``start`` from which the model builds up its state.
        request: The drop and the energy that the rows are to hold, if any.
    """

    def __init__(
        self,
        model: Deployed,
        reader: Callable[[Live], Reader],
        output: Path,
        start: int | None,
        wait: float,
        overwrite: bool,
        warm_up: float | None = None,
        request: Request | None = None,
    ) -> None:
        options = Options(start=start, warm_up=warm_up, request=request)
        engine = Engine(Trained(model, Path()), {ALONE: Site()}, options)
        super().__init__(engine, {ALONE: _Files(reader)}, output, wait, overwrite)
        self.model = model
        self.reader = reader
        self.start = start
        self.warm_up = warm_up
        self.stream = cast(Stream, engine.sites[ALONE].stream)
        self.sightings = self._files[ALONE].sightings

    @property
    def newest(self) -> int:
        """The latest time that the data has shown, in UTC nanoseconds."""
        return self._engine.newest(ALONE)

    @property
    def settled(self) -> int:
        """The latest time that has been waited for long enough."""
        return self._files[ALONE].settled

    @property
    def memory(self) -> Path:
        """The state file."""
        return self._ledger.memory

    @property
    def length(self) -> int:
        """Bytes of the output that have been written."""
        return self._ledger.length


def sun_position(time: np.ndarray, site: Site) -> pd.DataFrame:
    """pvlib's solar position (Reda and Andreas 2004) at int64 UTC nanoseconds, in degrees."""
    site.require("latitude", "longitude", "altitude", reason="The Sun's position needs the site")
    return pvlib.solarposition.get_solarposition(utc_index(time), site.latitude, site.longitude, site.altitude)
