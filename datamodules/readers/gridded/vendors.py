"""What weather models and satellite products call things, and what their files leave unsaid.

Every pattern is matched in full, in lower case.
"""

from typing import NamedTuple

# Variables' names and CF standard names, by role.
NAMES = {
    "ghi": (
        r"ghi|sis|swdown|rsds|s?dswrf(_surface)?|dwsw|irradiance|insolation|ssrd|swgdn|dsr|dssf(_tot)?|aswglob_s"
        r"|msdwswrf|avg_sdswrf|surface_downwelling_shortwave_flux(_in_air)?|surface_incoming_shortwave_flux"
        r"|downward_short-wave_radiation_flux_surface.*"
    ),
    "dni": r"dni|swddni",
    "clear_sky_index": r"clear_?sky_index|csi|kc|k_?star",
    "cloud_index": r"cloud_?index|ci|cal|effective_cloud_albedo",
    "eastward": r"u|ua|u_?wind|ugrd(_\d+mb)?|eastward_wind",
    "northward": r"v|va|v_?wind|vgrd(_\d+mb)?|northward_wind",
    "latitude": r"lat|latitude|xlat|nav_lat|(grid)?lat_0",
    "longitude": r"lon|long|longitude|xlong|nav_lon|(grid)?lon_0",
    "time": r"times?|valid_time|xtime|t",
    "reference": r"forecast_reference_time|ref_?time\d*|reference_time|init(ial)?_time|run_time",
    "step": r"step|forecast_period|lead_?time|prediction_timedelta",
    "x": r"x|rlon|projection_x_(angular_)?coordinate|grid_longitude",
}

# What stands in for a role that no variable has. The variables of one entry are added up.
SUBSTITUTES = {
    "ghi": [
        ("swdnb",),  # WRF
        ("acswdnb",),
        ("aswdir_s", "aswdifd_s"),  # ICON: direct and diffuse
        ("integral_of_surface_downwelling_shortwave_flux_in_air_wrt_time",),  # MET Norway
    ],
}

VALID_TIMES = ("valid_time", "times", r"time\d*", "xtime", "t")  # the most trusted first
POOLED_AXES = r"expver|number|realization|ensemble(_member)?"  # ERA5's versions, and ensembles: their mean is taken
UNIT_SPELLINGS = {r"w ?m(\*\*|\^)?-2 s": "J/m2"}

WRF_OUTPUT = r"wrfout_(d\d\d).*"  # a file's name, with its domain
WRF_START = "SIMULATION_START_DATE"
WRF_BUCKET = "BUCKET_J"  # WRF takes this many J/m2 out of a sum NAME when it is full, and counts that in I_NAME
WGRIB2_ONE_RUN = (2, 3)  # the values of reference_time_type with which reference_time holds for all fields

GRIB_STEP_TYPES = {"instant": "instant", "avg": "mean", "accum": "sum"}
CELL_METHODS = {"point": "instant", "mean": "mean", "average": "mean", "sum": "sum"}


class Habit(NamedTuple):
    """How a product forms its values.

    Attributes:
        product: Its name, for the user.
        variable: The pattern of the variable's name.
        origin: The pattern of the file's name or of one of its ``ORIGIN_ATTRIBUTES``.
        statistic: ``instant``, ``mean`` or ``sum``, where the file does not say; ``None`` if the product has several.
        label: What the stamp of a mean or sum marks.
        restart: When a mean or sum starts afresh: at each ``step``, with each ``run``, or after so many hours.
        has_runs: Whether the habit holds only for files with, or without, a reference time.
    """

    product: str
    variable: str = ".*"
    origin: str = ".*"
    statistic: str | None = None
    label: str | None = None
    restart: str | float | None = None
    has_runs: bool | None = None


ORIGIN_ATTRIBUTES = ("GRIB_centre", "ShortName", "Title", "TITLE", "title", "Filename")

# The first that fits is taken.
HABITS = (
    Habit("MERRA-2", origin=r"m2t[13]n.*|.*tavg[13]_[23]d.*", statistic="mean", label="middle", restart="step"),
    Habit("MERRA-2", variable="swgdn(clr)?|swgnt", statistic="mean", label="middle", restart="step"),
    Habit("WRF", variable="acsw[a-z]+", statistic="sum", restart="run"),
    Habit("WRF", variable="swdown|swdnb|swddni", statistic="instant"),
    Habit("ICON", variable="a(sw[a-z]+|sob)_s", statistic="mean", restart="run"),
    Habit("ICON", origin="edzw", restart="run"),
    Habit("ERA5", variable="ssrdc?|fdir", statistic="sum", restart=1, has_runs=False),
    Habit("ERA5", variable="msdwswrf|avg_sdswrf", statistic="mean", restart=1, has_runs=False),
    Habit("ECMWF", variable="ssrdc?|fdir", statistic="sum", restart="run"),
    Habit("NCEP", origin="kwbc", restart=6),
)
