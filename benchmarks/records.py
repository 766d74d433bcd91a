"""Long records for the cases on memory and on following."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.harness import config_of, real
from solarnets.datamodules.readers.interface import DAY, MINUTE, SECOND, Live
from solarnets.datamodules.readers.sky_images import SkyImageReader
from solarnets.deploy.exported import Exported
from solarnets.deploy.follow import Follower
from solarnets.runs.train import train
from solarnets.simulation.cameras import picture_names
from solarnets.simulation.scenario import FIRST_NOON
from solarnets.simulation.site import SimulatedSite

DTU_YEAR = 2016


def write_dtu_years(folder: Path, years: int) -> list[str]:
    """The eight months of dtu, repeated in so many years. Returns the overrides that read them."""
    months = [pd.read_csv(path, usecols=["Time(utc)", "GHI"]) for path in sorted(real("dtu").glob("*.csv.gz"))]
    table = pd.concat(months)
    folder.mkdir(parents=True)
    for year in range(DTU_YEAR, DTU_YEAR - years, -1):
        table["Time(utc)"] = str(year) + table["Time(utc)"].str[4:]
        table.to_csv(folder / f"{year}.csv", index=False)
    return [f"data.path='{folder}'"]


class CameraSite:
    """A simulated all-sky camera with its pyranometer, and a nowcaster that is trained on them.

    Args:
        folder: For the simulated files and the run.
        days: Of one hour each, with a frame a minute.
    """

    def __init__(self, folder: Path, days: int) -> None:
        recorded = folder / "recorded"
        SimulatedSite(days=days, hours=1.0, instrument="cameras").write(recorded)
        self.frames = sorted((recorded / "camera1").iterdir())
        self._header, *self._rows = (recorded / "irradiance.csv").read_text().splitlines(keepends=True)
        files = [f"data.images='{recorded}/camera1'", f"data.path='{recorded}/irradiance.csv'"]
        brief = ["model.sky.size=32", "horizons=[3,5]", "trainer.max_epochs=1", "baselines=false"]
        folders = [f"run_dir='{folder}/run'", f"cache_dir='{folder}/cache'"]
        run = train(config_of("experiment=nowcaster", "data=sky_images", *files, *brief, *folders))
        self._model = Exported(run.folder / "model.pt")

    def follower(self, live: Path) -> Follower:
        """Follows the files that :meth:`deliver` puts into the folder ``live``."""
        (live / "frames").mkdir(parents=True, exist_ok=True)
        (live / "irradiance.csv").write_text(self._header)

        def reader(state: Live) -> SkyImageReader:
            return SkyImageReader(str(live / "irradiance.csv"), images=str(live / "frames"), live=state)

        return Follower(self._model, reader, live / "forecasts.csv", start=None, wait=0.0, overwrite=False)

    def deliver(self, live: Path, numbers: range) -> None:
        """Add the frames at these positions, and their rows."""
        for number in numbers:
            os.link(self.frames[number], live / "frames" / self.frames[number].name)
        with (live / "irradiance.csv").open("a") as file:
            file.writelines(self._rows[number] for number in numbers)

    def add_old_frames(self, live: Path, count: int) -> None:
        """One for each minute before the first. They are links, which take no room."""
        minutes_before = np.arange(1, count + 1) * MINUTE
        for number, name in enumerate(picture_names((FIRST_NOON * SECOND - DAY) - minutes_before)):
            os.link(self.frames[number % len(self.frames)], live / "frames" / name)
