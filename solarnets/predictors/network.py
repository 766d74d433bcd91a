"""A network of sensors as a source of the nowcaster: what the shadows that it has seen will do to the target."""

from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from solarnets.batch import Layout, Source
from solarnets.motion.shadows import Drift, Moments, ShadowMotion
from solarnets.predictors.base import Encoder, camera_of
from solarnets.predictors.columns import Column

_ROWS_PER_UPDATE = 60  # of the drift, and with it of the kriging weights
_MEMORY_S = 600.0  # of the correlations; the wind aloft lasts longer, and fewer clouds would leave it noisy
_LEAST_MEMORY_ROWS = 30
_DOUBTFUL = 0.03  # the confidence that chance gives
_SURE = 0.08  # and that from which the velocity is taken in full
_GAIN_ROWS = 20_000  # from which the gains are fitted

# The samples that are kriged: each sensor at a few lags. The cost of the weights grows as the cube of their number.
_MOST_SAMPLES = 400
_LAG_COUNTS = (3, 7)
_LONGEST_LAG = 80  # rows

# The covariance of the clear-sky index in the frame that moves with the shadows.
_REACH = 1500.0  # metres over which it falls to 1 / e
_SLIP = 0.15  # of the speed, by which the pattern changes or strays on its way
_LEAST_SLIP = 1.0  # m/s
_UNKNOWN_SLIP = 8.0  # m/s, a usual speed, where the drift is not known
_NEIGHBOURHOOD = 25.0  # metres within which sensors stand in for each other equally well


class _View(NamedTuple):
    """A way to see the shadows. The nowcaster gets the change that each gives, and learns how to weigh them.

    Attributes:
        edge: Metres within which the index is smooth.
        noise: The share of the variance that is each sample's own.
        offset: That of each sensor's own, lasting error. If it is large, only the sensor's changes count.
    """

    edge: float
    noise: float
    offset: float


_VIEWS = {
    "edges": _View(edge=25.0, noise=1e-3, offset=1e-3),  # as sharp as the Sun's disc allows
    "slopes": _View(edge=600.0, noise=5e-2, offset=1e-3),  # of whole clouds, which carry on beyond the last sensor
    "changing_edges": _View(edge=25.0, noise=1e-3, offset=10.0),  # for sensors whose gains drift through the day
    "changing_slopes": _View(edge=600.0, noise=5e-2, offset=10.0),
}


class _Recent(NamedTuple):
    """Frames in time order: the ``time`` ``(batch, row)``, 0 for none, and ``values`` ``(batch, row, sensor)``."""

    time: Tensor
    values: Tensor


def _sample_lags(sensors: int, max_lag: int) -> Tensor:
    """Rows back at which the sensors are sampled. They start at 0, and grow apart."""
    fewest, most = _LAG_COUNTS
    count = min(max(_MOST_SAMPLES // sensors, fewest), most)
    longest = min(max_lag, _LONGEST_LAG)
    shortest = max(1.0, longest / 40)
    return torch.tensor([0, *np.geomspace(shortest, longest, count - 1).round().astype(int)]).unique()


def _standing(past: Tensor) -> Tensor:
    """By how much each sensor has been under or over the others throughout ``past`` ``(batch, time, row, sensor)``.

    A pole's shade or dirt does that, while a cloud's shadow would have moved on. The result keeps the axis of rows.
    """
    departure = past - past.mean(3, keepdim=True)
    always_over = departure.amin(2, keepdim=True).clamp(min=0.0)
    always_under = departure.amax(2, keepdim=True).clamp(max=0.0)
    return always_over + always_under


class ShadowKriging(nn.Module):
    """Weights that turn the sensors' recent values into the target's change, for shadows of a given drift.

    Each sample is placed where its air is now, and each future value of a sensor where the air is now that it will
    then have. Time is a third axis, scaled by the slip. Ordinary kriging interpolates between those places.

    Args:
        places: Metres east and north of each sensor, ``(sensor, 2)``.
        shares: Of each sensor in the target.
        lags_s: Seconds back at which the sensors are sampled.
        ahead_s: Seconds ahead at which the target is wanted.
        view: How smooth the index is taken to be.
    """

    places: Tensor
    shares: Tensor
    lags_s: Tensor
    leads_s: Tensor
    own_variance: Tensor

    def __init__(self, places: Tensor, shares: Tensor, lags_s: Tensor, ahead_s: Tensor, view: _View) -> None:
        super().__init__()
        self.edge = view.edge
        self.reach = _REACH
        self.slip = _SLIP
        self.least_slip = _LEAST_SLIP
        self.unknown_slip = _UNKNOWN_SLIP
        self.doubtful = _DOUBTFUL
        self.sure = _SURE
        same_sensor = torch.eye(len(places)).repeat(len(lags_s), len(lags_s))
        own_variance = view.offset * same_sensor + view.noise * torch.eye(len(same_sensor))
        self.register_buffer("places", nn.functional.pad(places, [0, 1]), persistent=False)
        self.register_buffer("shares", shares, persistent=False)
        self.register_buffer("lags_s", lags_s, persistent=False)
        self.register_buffer("leads_s", nn.functional.pad(ahead_s, [1, 0]), persistent=False)  # the first is now
        self.register_buffer("own_variance", own_variance, persistent=False)

    def _placed(self, travel: Tensor, seconds_ago: Tensor) -> Tensor:
        """Where the air is that was over each sensor so long ago, ``(batch, time * sensor, 3)``."""
        moved = seconds_ago[:, None] * travel[:, None]
        return (self.places + moved[:, :, None]).flatten(1, 2)

    def _covariance(self, these: Tensor, those: Tensor) -> Tensor:
        squared_distance = (these[:, :, None] - those[:, None]).square().sum(3)
        distance = (squared_distance + self.edge**2).sqrt() - self.edge
        return (-distance / self.reach).exp()

    def forward(self, drift: Drift) -> Tensor:
        """``(batch, lag * sensor, ahead)``."""
        above_chance = (drift.confidence - self.doubtful) / (self.sure - self.doubtful)
        trust = above_chance.clamp(0.0, 1.0)[:, None]
        known_slip = self.slip * drift.velocity.square().sum(1, keepdim=True).sqrt() + self.least_slip
        slip = trust * known_slip + (1 - trust) * self.unknown_slip
        travel = torch.cat([trust * drift.velocity, slip], 1)
        samples = self._placed(travel, self.lags_s)
        wanted = self._placed(travel, -self.leads_s)

        # The added 1 is the variance of the sky's unknown mean.
        among_samples = self._covariance(samples, samples) + 1 + self.own_variance
        with_sensors = self._covariance(samples, wanted).unflatten(2, [self.leads_s.shape[0], -1])
        with_target = with_sensors @ self.shares
        with_change = with_target[..., 1:] - with_target[..., :1]
        factor, _ = torch.linalg.cholesky_ex(among_samples)
        return torch.cholesky_solve(with_change, factor)


class NetworkEncoder(Encoder):
    """Follows the shadows across the sensors, and gives the change of the target's index that they will bring.

    The drift is updated after every ``run_length`` frames, from all frames so far with fading weights. No weight of
    the nowcaster depends on its direction, so a model follows whatever wind the day has.

    Attributes:
        horizons: Seconds ahead at which the change is given.
        gains: What each sensor reads where the target reads 1, ``(sensor,)``.
        nearness: Weights by which the others stand in for a missing sensor, ``(sensor, sensor)``.
    """

    horizons: Tensor
    gains: Tensor
    nearness: Tensor
    lags: Tensor

    def __init__(self, layout: Layout) -> None:
        camera = camera_of(layout, "network")
        super().__init__("network", run_length=_ROWS_PER_UPDATE, settings=layout.horizons)
        sensors = camera["details"]["sensors"]
        places = torch.tensor([[sensor["east"], sensor["north"]] for sensor in sensors], dtype=torch.float32)
        shares = torch.tensor(camera["details"]["shares"], dtype=torch.float32)
        ahead_s = 60 * torch.tensor(layout.horizons, dtype=torch.float32)
        self.names = [sensor["name"] for sensor in sensors]
        self.step_ns = round(camera["step"] * 1e9)
        self.max_gap_ns = round(camera["max_gap"] * 1e9)
        self.memory_s = max(_MEMORY_S, _LEAST_MEMORY_ROWS * camera["step"])
        self.motion = ShadowMotion(places, camera["step"])
        self.kept = self.motion.max_lag + 1
        lags = _sample_lags(len(places), self.motion.max_lag)
        lags_s = lags * float(camera["step"])
        self.krigings = nn.ModuleList(ShadowKriging(places, shares, lags_s, ahead_s, view) for view in _VIEWS.values())
        self.changes = len(_VIEWS) * len(ahead_s)
        nearness = (_NEIGHBOURHOOD + torch.cdist(places, places)) ** -2
        self.register_buffer("horizons", ahead_s, persistent=False)
        self.register_buffer("lags", lags, persistent=False)
        self.register_buffer("nearness", nearness, persistent=False)
        self.register_buffer("gains", torch.ones(len(places)))

    @torch.jit.unused
    def columns(self) -> list[Column]:
        sky = [Column("sky", name) for name in ("confidence", "speed", "spread", "working")]
        sectors = range(len(self.horizons))
        return sky + [Column(f"upwind_{view}", "change", sector) for view in _VIEWS for sector in sectors]

    def fit(self, source: Source) -> list[str]:
        """Each gain is the median ratio to the target, which the rows with the same sky over all sensors decide."""
        ratios = []
        for batch in source.stream(self.camera, "train", _GAIN_ROWS // 20, "Comparing the sensors", limit=_GAIN_ROWS):
            inputs = batch.inputs
            by_day = inputs["history_clear_sky"][:, -1].isfinite() & (inputs["history"][:, -1] > 0)
            ratios.append(inputs["network"][by_day] / inputs["history"][by_day, -1:])
        gains = torch.cat(ratios).nanquantile(0.5, dim=0)
        is_known = gains > 0
        self.gains = torch.where(is_known, gains, torch.nan)  # NaN masks the sensor for good
        unknown = [name for name, known in zip(self.names, is_known.tolist(), strict=True) if not known]
        return [f"These sensors have no gain, and are not used upwind: {', '.join(unknown)}."] if unknown else []

    @torch.jit.export
    def initial_state(self, batch: int) -> dict[str, Tensor]:
        sensors = self.gains.shape[0]
        lags = 2 * self.motion.max_lag + 1
        return {
            "network_times": self.lags.new_zeros([batch, self.kept]),
            "network_index": self.gains.new_zeros([batch, self.kept, sensors]),
            "network_products": self.gains.new_zeros([batch, self.motion.first.shape[0], lags]),
            "network_squares": self.gains.new_zeros([batch, sensors]),
            "network_rows": self.gains.new_zeros([batch]),
            "network_count": self.lags.new_zeros([batch]),
            "network_velocity": self.gains.new_zeros([batch, 2]),
            "network_confidence": self.gains.new_zeros([batch]),
            "network_weights": self.gains.new_zeros([batch, self.lags.shape[0] * sensors, self.changes]),
        }

    def _past(self, recent: _Recent, time: Tensor) -> Tensor:
        """The index at each frame's time and each step before, ``(batch, time, 1 + kept, sensor)``; NaN if unknown."""
        device = time.device
        rows_back = torch.arange(self.kept + 1, device=device)
        latest_allowed = time[..., None] - rows_back * self.step_ns + self.step_ns // 4  # a stamp may be a little late
        position = torch.searchsorted(recent.time, latest_allowed.flatten(1), right=True).view_as(latest_allowed) - 1

        # A run sees further back than the state of a single step would, and must not use that.
        is_kept = position >= torch.arange(time.shape[1], device=device)[:, None]
        stream = torch.arange(time.shape[0], device=device)[:, None, None]
        is_current = latest_allowed - recent.time[stream, position] <= self.max_gap_ns
        return torch.where((is_kept & is_current)[..., None], recent.values[stream, position], torch.nan)

    def _filled(self, index: Tensor) -> Tensor:
        """With its neighbours' mean in place of each missing sensor. It stays NaN where all are missing."""
        working = index.isfinite()
        of_neighbours = (index.nan_to_num() @ self.nearness) / (working.to(index.dtype) @ self.nearness)
        return torch.where(working, index, of_neighbours)

    def _features(self, past: Tensor, state: dict[str, Tensor]) -> Tensor:
        filled = self._filled(past)
        filled = torch.where(filled.isfinite(), filled, filled[:, :, :1])
        samples = filled[:, :, self.lags] - _standing(filled)  # (batch, time, lag, sensor)
        now = samples[:, :, :1]
        anomalies = (samples - now.mean(3, keepdim=True)).flatten(2)
        change = anomalies.nan_to_num() @ state["network_weights"]

        spread = now[:, :, 0].std(2)
        working = past[:, :, 0].isfinite().to(past.dtype).mean(2)
        confidence = state["network_confidence"][:, None].expand_as(spread)
        speed = state["network_velocity"].square().sum(1, keepdim=True).sqrt().expand_as(spread)
        sky = torch.stack([confidence, confidence * speed.log1p(), spread.nan_to_num(), working], 2)
        return torch.cat([sky, change], 2)

    def _moments(self, past: Tensor, time: Tensor, state: dict[str, Tensor]) -> Moments:
        """The fading sums after the last frame."""
        times = torch.cat([state["network_times"][:, -1:], time], 1)
        weights = ((times - time[:, -1:]) / 1e9 / self.memory_s).exp().to(past.dtype)
        left = weights[:, :1]
        added = self.motion.moments(self.motion.changes(past[:, :, :-1], past[:, :, 1:]), weights[:, 1:])
        products = left[..., None] * state["network_products"] + added.products
        squares = left * state["network_squares"] + added.squares
        return Moments(products, squares, rows=left[:, 0] * state["network_rows"] + added.rows)

    def _drift_state(self, moments: Moments, is_due: Tensor, state: dict[str, Tensor]) -> dict[str, Tensor]:
        """The drift and the weights: new ones in the streams that are due, and else those that they had."""
        kept = {name: state[name] for name in ["network_velocity", "network_confidence", "network_weights"]}
        if torch.jit.is_scripting():  # noqa: SIM102 - torch.export cannot branch on data, and must not meet the test
            if not bool(is_due.any()):
                return kept
        drift = self.motion.drift(moments)
        weights = torch.cat([kriging(drift) for kriging in self.krigings], 2)
        return {
            "network_velocity": torch.where(is_due[:, None], drift.velocity, kept["network_velocity"]),
            "network_confidence": torch.where(is_due, drift.confidence, kept["network_confidence"]),
            "network_weights": torch.where(is_due[:, None, None], weights, kept["network_weights"]),
        }

    def forward(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Tensor, dict[str, Tensor]]:
        time = inputs["time"]
        index = inputs["network"] / (self.gains * inputs["history_clear_sky"][..., -1:])
        index = torch.where(index.isfinite(), index, torch.nan)
        recent = _Recent(torch.cat([state["network_times"], time], 1), torch.cat([state["network_index"], index], 1))
        past = self._past(recent, time)
        moments = self._moments(past, time, state)

        count = (state["network_count"] + time.shape[1]) % self.run_length
        next_state = self._drift_state(moments, count == 0, state)
        next_state["network_times"] = recent.time[:, -self.kept :]
        next_state["network_index"] = recent.values[:, -self.kept :]
        next_state["network_products"] = moments.products
        next_state["network_squares"] = moments.squares
        next_state["network_rows"] = moments.rows
        next_state["network_count"] = count
        return self._features(past, state), next_state
