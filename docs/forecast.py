"""Draws the README's forecast: ``python docs/forecast.py``."""

import tempfile
from pathlib import Path

from solarnets.cli import main

PICTURE = Path(__file__).with_suffix(".png")
ISSUE_TIME = "2024-04-04T19:00Z"

with tempfile.TemporaryDirectory() as scratch:
    main(["simulate", "instrument=cameras", "days=4", "hours=5", f"output={scratch}"])
    options = [f"start={ISSUE_TIME}", f"end={ISSUE_TIME}", "horizons=[1,2,3,5,10,15,20,30,45,60]", "overwrite=true"]
    main(["forecast", "model=pretrained", f"data.path={scratch}/irradiance.csv", f"output={PICTURE}", *options])
