"""A few small sites, and the table that lists them."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

from solarnets.solar.clear_sky import clear_sky
from solarnets.solar.site import Site

PLACES = {"west": (40.0, -4.0), "middle": (48.0, 11.0), "east": (-33.0, 19.0)}


def site_record(place, minutes=5, days=12, seed=0):
    """GHI whose clear-sky index returns to 0.7 by a fifth each row, so that persistence is beaten by 5 % or more."""
    time = pd.date_range("2024-03-01", periods=days * 1440 // minutes, freq=f"{minutes}min", tz="UTC").as_unit("ns")
    index = 0.7 + lfilter([0.1], [1, -0.8], np.random.default_rng(seed).normal(size=len(time)))
    ghi = index.clip(0.05, 1.15) * clear_sky(time.asi8, Site(*place, 100.0))
    return pd.DataFrame({"time": time.strftime("%Y-%m-%dT%H:%M:%SZ"), "ghi": ghi.round(2)})


def write_fleet(folder, minutes=(5, 5, 15), days=12):
    """Write each site's file, and return the path of their table."""
    folder.mkdir(parents=True, exist_ok=True)
    rows = []
    for seed, (name, place) in enumerate(PLACES.items()):
        site_record(place, minutes[seed], days, seed).to_csv(folder / f"{name}.csv", index=False)
        rows.append({"id": name, "latitude": place[0], "longitude": place[1], "altitude": 100})
    pd.DataFrame(rows).to_csv(folder / "sites.csv", index=False)
    return folder / "sites.csv"
