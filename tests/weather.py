"""A site whose days differ, and a weather model that knows how."""

import numpy as np
import pandas as pd

import solarnets
from solarnets.solar.clear_sky import clear_sky

SITE = solarnets.Site(48.0, 11.0, 100.0)
ROOF = solarnets.Site(48.0, 11.0, 100.0, tilt=35, azimuth=200, capacity=8)
PLACE = ["site.latitude=48", "site.longitude=11", "site.altitude=100"]
HOUR = 3600 * 10**9


def changing_days(days=30, minutes=30, start="2024-05-01", seed=0):
    """``ghi`` at every step, and ``nwp_ghi``, which has each day's level but not its clouds."""
    draw = np.random.default_rng(seed)
    time = pd.date_range(start, periods=days * 1440 // minutes, freq=f"{minutes}min", tz="UTC", name="time").as_unit(
        "ns"
    )
    level = draw.uniform(0.15, 1.0, days).repeat(1440 // minutes)
    clouds = pd.Series(draw.normal(0, 0.15, len(time))).ewm(halflife=2).mean().to_numpy()
    clear = clear_sky(time.asi8, SITE)
    return pd.DataFrame({"ghi": (level + clouds).clip(0.05, 1.1) * clear, "nwp_ghi": level * clear}, time).round(1)


def runs_of(forecast, hours=60):
    """A run at each midnight, as a long table."""
    runs = []
    for issued in forecast.index.normalize().unique():
        own = forecast[issued : issued + pd.Timedelta(hours=hours)]
        runs.append(pd.DataFrame({"issued": issued, "valid_time": own.index, "ghi": own.to_numpy()}))
    return pd.concat(runs, ignore_index=True)


def error_of(table, measured):
    """The RMSE of the lit rows."""
    lit = table[table["clear_sky"] > 0.1 * table["clear_sky"].max()]
    return float(
        np.sqrt(np.nanmean((lit["forecast"].to_numpy() - measured.reindex(lit["valid_time"]).to_numpy()) ** 2))
    )
