"""How often sound stations are taken for faulty, and how long real outages last."""

import numpy as np
import pandas as pd
import torch

import solarnets
from benchmarks.harness import real
from solarnets.batch import Layout
from solarnets.predictors._conditions import CONDITIONS, OUTAGE, Conditions, Past, Spells
from solarnets.report.tables import Table
from solarnets.solar.clear_sky import clear_sky

JUDGED_ROWS = 30_000  # of each station's newest
HKUST = solarnets.Site(22.3363, 114.2634, 50.0, tilt=0, azimuth=180, capacity=1)
AGES = (60, 180, 1440)  # minutes; the last stands for any older spell
LEADS = (60, 1440)


def false_alarms() -> list[Table]:
    """Plants are learned, so that they are followed too."""
    model = solarnets.load()
    shares = {}
    for row in pd.read_csv(real("stations/index.csv")).itertuples():
        site = solarnets.Site(row.latitude, row.longitude, row.altitude)
        record = pd.read_csv(real(f"stations/{row.id}.csv.gz"), index_col=0, parse_dates=True)[row.target]
        record = record[-JUDGED_ROWS:]
        start = record.index[0] + pd.Timedelta(days=30 if row.target == "power" else 0)
        table = model.forecast(record, site, horizons=[row.step_min], start=start, data={"label": row.label})
        by_day = table.loc[table["status"] != "night", "condition"]
        shares[row.id] = 100 * by_day.value_counts(normalize=True).reindex(CONDITIONS[1:], fill_value=0)
    table = pd.DataFrame(shares).T
    table.insert(0, "any", table.sum(axis=1))
    shown = pd.concat([table.mean().to_frame(f"Mean of {len(table)}").T, table.nlargest(4, "any")])
    rows = [[str(name), *(f"{share:.2f}" for share in own)] for name, own in shown.iterrows()]
    return [Table("Daylight rows with a condition, in %, and the four stations with most", ["Station", *table], rows)]


def outage_odds() -> list[Table]:
    power = pd.read_csv(real("hkust/power-15min.csv.gz"), index_col=0, parse_dates=True).asfreq("15min")
    end = power.index.as_unit("ns").asi8 + 15 * 60 * 10**9
    measured = torch.tensor((power / power.quantile(0.995)).to_numpy("float32").T)
    clear = torch.tensor(clear_sky(end, HKUST, "power"), dtype=torch.float32).expand_as(measured)
    conditions = Conditions(Layout("power", step=900, horizons=list(LEADS), site=vars(HKUST)))
    spells = conditions(Past(torch.tensor(end / 60e9).expand_as(measured), measured, clear, torch.ones_like(clear)))
    is_out = spells.condition == OUTAGE
    is_seen = (clear > 0.2) & measured.isfinite()
    rows = []
    for age in AGES:
        said = conditions.goes_on(Spells(torch.tensor([OUTAGE]), torch.zeros(1), torch.tensor([float(age)])))[0]
        row = [f"{age // 60} h"]
        for lead, chance in zip(LEADS, said.tolist(), strict=True):
            counts = (is_out & (spells.age == age) & is_seen)[:, : -lead // 15] & is_seen[:, lead // 15 :]
            still_out = is_out[:, lead // 15 :][counts].numpy()
            row.append(f"{100 * chance:.0f} and {100 * np.mean(still_out):.0f} of {len(still_out)}")
        rows.append(row)
    headers = ["Age", *(f"{lead // 60} h later" for lead in LEADS)]
    return [Table("Outages that go on, in %: as forecast, and as on the 37 hkust roofs", headers, rows)]


CASES = [false_alarms, outage_odds]
