"""What the network of the curve is told. Nothing in it names the site, the date, the step or the target's unit."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from solarnets.batch import QUANTILE_LEVELS, Layout
from solarnets.predictors._recent_days import SPANS, Recent
from solarnets.predictors._weather import Weather
from solarnets.predictors.any_site import LONGEST_HORIZON, Change
from solarnets.predictors.site_memory import Recollection
from solarnets.solar._sun import turned

PRESENT_FEATURES = 8 + 4 * len(SPANS) + 2 + 3 * 2
AHEAD_FEATURES = 22
PULLS = 13

_FADE = 300.0  # minutes in which the nowcast, held beyond its last horizon, gives way to the usual course of the day
_ONSET = 25.0  # minutes of lead by which the network has a say against a nowcast
_USUAL_SPREAD = 0.25  # of the index, where nothing is known of the day
_USUAL_CHANGE = 0.12  # of the index in 15 minutes; it grows as the fourth root of the lead, up to that spread
_PRIOR_WEIGHT = 0.3  # for which a longer span's mean counts in a shorter one's: about half an hour of daylight
_LINE_WEIGHT = 4.0  # for which the prior of the weather model's line counts: about a day
_PRIOR_SLOPE = 0.8  # of the measured index on the weather model's
_PRIOR_VARIANCE = 0.06  # of either index
_LONGEST_SILENCE = 500.0  # hours; a longer one is as good as never


class CurveFeatures(NamedTuple):
    """A first forecast of the clear-sky index, and all by which a network may mend it.

    Attributes:
        present: Of the issue time, ``(batch, n)``.
        ahead: Of each valid time, ``(batch, horizon, m)``.
        pulls: Distances from the first forecast to levels that the index may take, ``(batch, horizon, pull)``.
        mean: The first forecast, ``(batch, horizon)``.
        quantiles: Its quantiles, ``(batch, horizon, level)``.
        usual_error: The size that its errors typically have, ``(batch, horizon)``.
        say: The share of the network's changes that is taken, from 0 to 1, ``(batch, horizon)``.
    """

    present: Tensor
    ahead: Tensor
    pulls: Tensor
    mean: Tensor
    quantiles: Tensor
    usual_error: Tensor
    say: Tensor


class Remembered(NamedTuple):
    """All that a stream knows at its steps, beside its inputs. Each has them as its leading axis."""

    site: Recollection
    recent: Recent
    weather: Weather
    by_hour: Recollection


class _Line(NamedTuple):
    """The regression of the measured index on the weather model's, each ``(batch, span)``."""

    measured: Tensor
    said: Tensor
    slope: Tensor
    correlation: Tensor
    residual: Tensor


class CurveFeaturesOf(nn.Module):
    """The :class:`CurveFeatures` of a layout's horizons. Streams at other places bring their own ``latitude``."""

    minutes: Tensor
    turn: Tensor
    held: Tensor
    say: Tensor
    usual_change: Tensor
    around_usual: Tensor

    def __init__(self, layout: Layout) -> None:
        super().__init__()
        self.latitude = float(layout.site.get("latitude") or 0.0)
        self.usual_spread = _USUAL_SPREAD
        self.prior_weight = _PRIOR_WEIGHT
        self.line_weight = _LINE_WEIGHT
        self.prior_slope = _PRIOR_SLOPE
        self.prior_variance = _PRIOR_VARIANCE
        self.longest_silence = _LONGEST_SILENCE
        minutes = torch.tensor(layout.horizons).float()
        buffers = {
            "minutes": minutes,
            "turn": 2 * math.pi * minutes / 1440,
            "held": (-(minutes - LONGEST_HORIZON).clamp(min=0) / _FADE).exp(),
            "say": 1 - (-minutes / _ONSET).exp(),
            "usual_change": (_USUAL_CHANGE * (minutes / 15) ** 0.25).clamp(max=_USUAL_SPREAD),
            "around_usual": _USUAL_SPREAD * torch.special.ndtri(torch.tensor(QUANTILE_LEVELS)),
        }
        for name, values in buffers.items():
            self.register_buffer(name, values, persistent=False)

    def _line(self, recent: Recent) -> _Line:
        """It starts from a usual weather model's, and becomes the site's own within days."""
        weight = recent.paired_weight.clamp(min=1e-6)
        measured = recent.paired_index / weight
        said = recent.said / weight
        prior = self.line_weight * self.prior_variance
        said_scatter = (recent.said_square - recent.said * said).clamp(min=0.0) + prior
        measured_scatter = (recent.paired_square - recent.paired_index * measured).clamp(min=0.0) + prior
        shared = recent.product - recent.said * measured + self.prior_slope * prior
        slope = shared / said_scatter
        correlation = shared / (said_scatter * measured_scatter).sqrt()
        residual = ((measured_scatter - slope * shared).clamp(min=0.0) / (weight + self.line_weight) + 1e-4).sqrt()

        share = weight / (weight + self.line_weight)  # the point through which it goes moves from the diagonal
        said = share * said + (1 - share) * 0.7
        return _Line(share * measured + (1 - share) * 0.7, said, slope, correlation, residual)

    def forward(self, inputs: dict[str, Tensor], now: Tensor, nowcast: Change, known: Remembered) -> CurveFeatures:
        """``now`` is the present index or NaN, ``(batch, 1)``, and ``nowcast`` its change by each horizon."""
        site, recent, weather, by_hour = known
        has_now = now.isfinite().to(now.dtype)
        now = now.nan_to_num()
        held = has_now * self.held
        usual = site.usual[:, 1:]
        mean = held * (now + nowcast.mean) + (1 - held) * usual
        of_nowcast = now[..., None] + nowcast.quantiles
        quantiles = held[..., None] * of_nowcast + (1 - held[..., None]) * (usual[..., None] + self.around_usual)

        month = (recent.measured[:, -1:] + self.prior_weight * site.usual[:, :1]) / (
            recent.weight[:, -1:] + self.prior_weight
        )
        weight = recent.weight + self.prior_weight
        levels = (recent.measured + self.prior_weight * month) / weight
        squares = (recent.square + self.prior_weight * (month.square() + self.prior_variance)) / weight
        spreads = ((squares - levels.square()).clamp(min=0.0) + 1e-4).sqrt()
        errors = (recent.paired_index - recent.said) / (recent.paired_weight + self.prior_weight)
        line = self._line(recent)
        has_error = has_now * weather.is_known[:, :1]
        error_now = has_error * (now - weather.smoothed[:, :1, 0])

        sun = inputs["sun"]
        latitude = inputs["latitude"] if "latitude" in inputs else torch.full_like(sun[:, 0], self.latitude)
        east_now, up_now = turned(sun, latitude, 0 * self.turn[:1])
        east, up = turned(sun, latitude, self.turn)
        silence = recent.silence.clamp(max=self.longest_silence).log1p()
        present = [has_now, now, has_error, error_now, east_now, up_now, silence, site.usual[:, :1]]
        present += [levels, spreads, errors, recent.weight.log1p(), recent.paired_weight[:, 2:].log1p()]
        present += [line.slope[:, 2:], line.correlation[:, 2:], line.residual[:, 2:].log()]

        is_known = weather.is_known[:, 1:]
        said, said_around, said_for_day = weather.smoothed[:, 1:].unbind(2)
        by_line = line.measured[:, -1:] + line.slope[:, -1:] * (said - line.said[:, -1:])
        gain = by_hour.usual[:, 1:] / by_hour.clear[:, 1:].clamp(min=0.05)
        minutes = self.minutes.expand_as(mean)
        clear = site.clear[:, 1:]
        width = quantiles[..., -3] - quantiles[..., 2]
        of_lead = [minutes.log(), (-minutes / 90).exp(), (-minutes / 600).exp(), held, east, up]
        of_site = [mean, (width + 0.01).log(), quantiles[..., 10] - mean, usual, clear, usual - month]
        of_site += [site.hours[:, 1:].log1p(), site.clear_hours[:, 1:].log1p()]
        of_weather = [is_known, said, said_around, said_for_day, weather.spread[:, 1:], is_known * by_line]
        of_weather += [is_known * gain.clamp(max=3.0), is_known * (said - said_around).abs()]

        to_site = [usual - mean, clear - mean] + [levels[:, span, None] - mean for span in range(3)]
        to_weather = [said - mean, by_line - mean, said_around - said, said_for_day - said, (gain - 1) * said]
        to_weather += [error.expand_as(mean) for error in [error_now, errors[:, :1], errors[:, 1:2]]]
        pulls = torch.cat([torch.stack(to_site, 2), is_known[..., None] * torch.stack(to_weather, 2)], 2)

        usual_error = has_now * self.usual_change + (1 - has_now) * self.usual_spread
        say = 1 - has_now * (1 - self.say)
        ahead = torch.stack(of_lead + of_site + of_weather, 2)
        return CurveFeatures(torch.cat(present, 1), ahead, pulls, mean, quantiles, usual_error, say)
