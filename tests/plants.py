"""PV plants under made-up clouds."""

import numpy as np
import pandas as pd
import pvlib
from scipy.signal import lfilter

from benchmarks.modelled_plants import modelled
from solarnets.solar.site import Site

SITE = Site(48.0, 11.0, 500.0)
PLACE = pvlib.location.Location(SITE.latitude, SITE.longitude, altitude=SITE.altitude)


def nanoseconds(table):
    return table.index.as_unit("ns").asi8


def cloudy_plant(model, start, days):
    """Power and true clear-sky power every 15 minutes. Clouds dim the Sun half of the time, for hours on end."""
    time = pd.date_range(start, periods=days * 96, freq="15min", tz="UTC", name="time")
    draw = np.random.default_rng(0)
    cloudy = lfilter([1], [1, -0.97], draw.normal(size=len(time))) > 0
    sky = PLACE.get_clearsky(time)
    beam = np.where(cloudy, draw.uniform(0, 0.8, len(time)), 1.0)
    blocked = (1 - beam) * (sky["ghi"] - sky["dhi"])
    sky = pd.DataFrame({"ghi": sky["ghi"] - 0.8 * blocked, "dni": beam * sky["dni"], "dhi": sky["dhi"] + 0.2 * blocked})
    return modelled(model, sky, PLACE)
