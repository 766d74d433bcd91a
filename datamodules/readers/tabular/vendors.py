"""What is known of the loggers, portals and services that write tables. This file is data, and holds no logic.

Patterns of headers are matched whole against ``plain_name``: lower case, no bracketed part, words joined by ``_``.
"""

from typing import NamedTuple

MISSING_WORDS = (
    *("", "nan", "na", "n/a", "#n/a", "n.a.", "nat", "<na>", "null", "none", "-", "--", "---", "\u2013", "\u2014"),
    *("inf", "-inf", "unavailable", "unknown", "missing", "no data", "err", "error"),
)
MISSING_NUMBERS = (-999.0, -999.9, -9999.0, -9999.9, -99999.0, -7999.0, -6999.0)
TOTAL_WORDS = r"(sub|grand |daily )?totals?|sum(me)?|gesamt|average|mean|min(imum)?|max(imum)?"  # head a summary row

# The plainest names of each role.
KNOWN_NAMES = {
    "time": r"(utc_|local_|issue_|valid_)?(time(_?stamp)?|date_?time|unix(_time)?|epoch)(_utc|_local)?|utc|hour",
    "date": r"date(_utc|_local)?",
    "ghi": r"(ghi|global|global_horizontal(_irradiance)?|irradiance)(_avg|_w_?m_?[2²])?",
    "dni": r"(dni|direct_normal(_irradiance)?)(_avg|_w_?m_?[2²])?",
    "power": r"(power|pv|pv_power|ac_power)(_[km]?w)?",
    "observed": r"observed|measure(d|ment)?",
    "horizon": r"(horizon|lead|lead_time)(_min|_minutes|_h|_hours)?",
    "station": r"station|site",
    "clear_sky": r"clear_?sky",
    "sky": r"sky|sky_condition|label",
    "file": r"file(_?name)?|image|picture|path",
    "label": r"label|class|(cloud_)?type",
}

_UNIT = r"(_[km]?(wh?|j)(_?c?m_?[2²]?)?)?"
_STATISTIC = r"(_(avg|mean|tot|total|sum))?"
_INVERTER = r"(inv|inverter|wr|wechselrichter|pcs)_?\d+[a-z]?"
_AC_POWER = r"(ac_|active_|output_|total_)*power(_ac)?|p_?ac|leistung"
_ENERGY = (
    r"(ac_|pv_|solar_|total_|daily_|lifetime_|cumulative_)*(energy|yield|ertrag|energie)"
    r"(_(produced|generated|today|total|counter))?|e_?(total|today|day)"
)
_ZONE_NAME = r"[pmceh]st|akst|cet|mez|gmt|ut|lst"

# Names that count where a file has none of the plainest, from the likelier to the less likely.
FURTHER_NAMES = {
    "time": [
        r"(ref(erence)?|init|run|val(id)?|observation|measurement|sample|reading|statistical|start|end)_?"
        r"(time(_?stamp)?|date_?time|period)(_utc|_gmt|_local)?"
        r"|(period|interval|time|timestamp|date_?time)_?(period|start|begin|beginning|end|ending)(_utc|_local)?"
        r"|date_and_time|measured_(on|at)|created_at|last_(changed|updated)|mess_datum|ts|_time|time_?gmt"
        r"|zeit(stempel|punkt)?|uhrzeit|datum_(und_)?(uhr)?zeit|fecha_(y_)?hora|hora|heure|horodatage|tijd"
        r"|(dd_mm_yy(yy)?|mm_dd_yy(yy)?|yyyy_mm_dd)_hh_mm(_ss)?|hh_?mm(_ss)?|hour_minute|hr_?mn"
        rf"|{_ZONE_NAME}|(hour|time)_({_ZONE_NAME})",
    ],
    "date": [r"datum|fecha|yyyy_?mm_?dd|dd_mm_yyyy|mm_dd_yyyy"],
    "year": [r"year|yyyy|yy|yr|jahr"],
    "month": [r"month|mo|mon|mm|monat"],
    "day": [r"day|dy|dd|tag"],
    "day_of_year": [r"doy|day_?of_?year|jday|julian_?day"],
    "hour": [rf"(hour|hr|hh|stunde|he|hour_?(ending|beginning))(_(utc|{_ZONE_NAME}))?"],
    "minute": [r"minute|min|mi|mn"],
    "second": [r"second|sec|ss"],
    "ghi": [
        r"(avg_)?(ghi|global_horizontal(_irradia(nce|tion))?|global_?(radiation|irradia(nce|tion)|strahlung)"
        rf"|irradiation|solar_?(rad|radiation|irradiance)|sol_rad|slr|sw_in){_UNIT}{_STATISTIC}",
    ],
    "dni": [rf"(avg_)?(dni|bni|direct_normal(_irradia(nce|tion))?){_UNIT}{_STATISTIC}"],
    "power": [
        rf"({_AC_POWER}|(pv|solar)_(generation|production|output|power)|production|generation){_UNIT}{_STATISTIC}",
        rf"({_INVERTER}_({_AC_POWER})|({_AC_POWER})_{_INVERTER}|{_INVERTER}){_UNIT}{_STATISTIC}",
        rf"({_ENERGY}){_UNIT}",
        rf"({_INVERTER}_({_ENERGY})|({_ENERGY})_{_INVERTER}){_UNIT}",
    ],
    # In a long table, the column that says whose row it is. Inverters are summed unasked, and other series are not.
    "inverter": [r"(inverter|inv|device|wr)(_?(id|name|no|number|sn|serial))?|source_key|serial(_?(number|no))?|sn"],
    "series": [r"entity_id|statistic_id|sensor(_id)?|channel|meter|type|name|id|variable|parameter|metric|tag_?name"],
}

# Searched for in any of a column's headings, in lower case.
INVERTER_HEADING = r"(?<![a-z])(inv|inverter|wr|wechselrichter|pcs|sn|s/n|serial)(?![a-z])"
MEAN_HEADING = r"(?<![a-z])(avg|mean|average)(?![a-z])"
ENERGY_HEADING = r"energ[yi]|yield|ertrag|(?<![a-z])e.?(total|today|day)"
COUNTER_HEADING = r"counter|cumul|lifetime|reading|z.hler|today|daily|total.?yield|(?<![a-z])e.?(total|day)|totwh"

# Of the columns that hold times, the one that is taken: issue times, then UTC, then the end of an interval.
TIME_PREFERENCES = (r"issue|ref|init|run", r"utc|gmt", r"time", r"end", r"changed")
LABEL_HEADINGS = {"end": r"(?<![a-z])(end|ending|he)(?![a-z])", "start": r"(?<![a-z])(start|begin|beginning)(?![a-z])"}

# Hours from UTC. In a header they are taken as in North America, unless data.timezone is given.
ZONE_ABBREVIATIONS = {
    **{"z": 0, "ut": 0, "utc": 0, "gmt": 0, "cet": 1, "mez": 1, "cest": 2, "mesz": 2, "eet": 2, "eest": 3},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
    **{"akst": -9, "hst": -10, "jst": 9, "aest": 10, "aedt": 11},
}

# How each month's name starts in English, German, French, Spanish, Italian, Portuguese and Dutch.
MONTHS = (
    *("jan|ene|gen|j[^u]n", "f.[bv]", "mar|m.r|mrz|mrt|maa", "a[pbv]r", "ma[yig]|mei", "jun|juin|giu"),
    *("jul|juil|lug", "aug|ago|ao", "se[pt]", "o[cktu]t", "nov", "d.[cz]"),
)

# The keys of a preamble, for each thing that it may state.
PREAMBLE_KEYS = {
    "latitude": r"(site_|station_)?(lat|latitude)|breite(ngrad)?",
    "longitude": r"(site_|station_)?(lon|long|lng|longitude)|l.nge(ngrad)?",
    "altitude": r"(site_|station_)?(alt|altitude|elev|elevation)",
    "utc_offset": r"utc_offset_seconds",
    "zone": r"time_?zone|tz|utc_offset|time_reference|zeitzone",
    "label": r"averaging(_method)?|time_?stamps?(_convention)?|(interval_|time_)?label",
    "unit": r"units?|unit_of_measurement",
    "decimal": r"decimal_?(point|separator|mark)",
}

# MIDC's headers name the instrument too. Its other sensors are tilted or filtered, or give a statistic but the mean.
_NOT_THE_MEAN = "stdev|std|min|max|peak|Extra"
MIDC_SENSORS = {
    "ghi": rf"(Avg )?Global(?!.*(South|North|East|West|Normal|Tilt|UV|PAR|{_NOT_THE_MEAN})).*W/m",
    "dni": rf"(Avg )?Direct(?!.*({_NOT_THE_MEAN})).*W/m",
}


class Column(NamedTuple):
    """A column that a vendor writes. Its ``header`` is a pattern of the header as written."""

    header: str
    role: str
    unit: str | None = None
    label: str | None = None
    counter: bool | None = None


class Vendor(NamedTuple):
    """A writer of files, and what its files leave unsaid.

    Attributes:
        name: For messages.
        signature: A pattern that is searched for, in any case, above the rows. The cells there are joined by ``|``.
        columns: Those whose meaning is known.
        zone: Of its stamps.
        label: What they mark.
        date_order: Of its dates.
        label_words: What a word below a column's name says of the label.
        first_row: The keys of the values that its first row gives without any.
    """

    name: str
    signature: str
    columns: tuple[Column, ...] = ()
    zone: str | None = None
    label: str | None = None
    date_order: str | None = None
    label_words: tuple[tuple[str, str], ...] = ()
    first_row: tuple[str, ...] = ()


_TMY3_SITE = ("id", "name", "state", "tz", "latitude", "longitude", "altitude")
_PVGIS = (Column(r"G\(h\)", "ghi", "W/m2"), Column(r"Gb\(n\)", "dni", "W/m2"), Column("P", "power", "W"))

# The first whose signature is found is taken.
VENDORS = (
    Vendor("Campbell Scientific", r"^TOA5", label_words=(("avg", "end"), ("tot", "end"), ("smp", "instant"))),
    Vendor(
        "DWD",
        r"MESS.DATUM",
        (Column("GS.10|FG.LBERG|FG.STRAHL", "ghi", "J/cm2", counter=False),),
        zone="UTC",
        label="end",
    ),
    Vendor("KNMI", r"STN\|YYYYMMDD\|HH?\|", (Column("Q", "ghi", "J/cm2", counter=False),), zone="UTC", label="end"),
    Vendor(
        "MeteoSwiss", r"\|gre000[zh]0", (Column("gre000[zh]0", "ghi", "W/m2"),), "UTC", label="end", date_order="dmy"
    ),
    Vendor(
        "CAMS",
        r"Observation period\|",
        (Column("(Clear sky )?GHI", "", "Wh/m2", counter=False), Column("BNI", "dni", "Wh/m2", counter=False)),
        zone="UTC",
    ),
    Vendor("NSRDB", r"^Source\|Location ID", label="instant"),
    Vendor("PVGIS", r"(?s)PVGIS.*Slope: 0 deg", (Column(r"G\(i\)", "ghi", "W/m2"), *_PVGIS), "UTC", "instant"),
    Vendor("PVGIS", r"PVGIS", _PVGIS, zone="UTC", label="instant"),
    Vendor("SolarAnywhere", r"ObservationTime\(", label="end", date_order="mdy", first_row=_TMY3_SITE),
    Vendor("Solcast", r"period_?end", (Column("pv_estimate|pv_power_(rooftop|advanced)", "power"),)),
    Vendor(
        "Open-Meteo",
        r"utc_offset_seconds",
        (
            Column(r"shortwave_radiation( \(.*)?", "ghi", "W/m2", "end"),
            Column(r"direct_normal_irradiance( \(.*)?", "dni", "W/m2", "end"),
            Column(r"shortwave_radiation_instant.*", "ghi", "W/m2", "instant"),
            Column(r"direct_normal_irradiance_instant.*", "dni", "W/m2", "instant"),
        ),
    ),
    Vendor("NASA POWER", r"(?s)NASA/POWER.* in UTC", (Column("ALLSKY_SFC_SW_DWN", "ghi"),), "UTC", "start"),
    Vendor("NASA POWER", r"NASA/POWER", (Column("ALLSKY_SFC_SW_DWN", "ghi"),), label="start"),
    Vendor("MIDC", r"(DATE \(MM/DD/YYYY\)|Year\|DOY)\|(HOUR.)?[PMCEH]ST\|", label="end", date_order="mdy"),
    Vendor("SMA", r"Version CSV\d\|Tool", (Column(r"GridMs\.TotW( \(Avg\))?", "power", "W"),), label="end"),
    Vendor("SMA Sunny Portal", r"(?s)Local export date.*Time period\|", label="end"),
    Vendor(
        "Enphase",
        r"Date/Time\|Energy Produced \(",
        (Column(r"Energy Produced \(.*", "power", counter=False),),
        label="start",
    ),
    Vendor(
        "SolarEdge",
        r"(?s)timeUnit\|.*(date\|value|value\|date)",
        (Column("value", "power", counter=False),),
        label="start",
    ),
)
