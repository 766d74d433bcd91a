"""The inputs that an export works out itself, from the time and the site."""

import torch
from torch import Tensor, nn

from solarnets.batch import TARGETS, Layout, _weather_leads
from solarnets.predictors.history import _row_times
from solarnets.solar._batched import ClearSky
from solarnets.solar._cloudless import SOLAR_CONSTANTS
from solarnets.solar.index import MIN_ELEVATION

_NS_PER_SECOND = 1e9


class Completion(nn.Module):
    """Adds the inputs that a caller has left out. This base adds none."""

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        return inputs


class FromTime(Completion):
    """Works out the Sun and the clear sky as the windows of the training did.

    Args:
        layout: The data.
        own_site: From ``site_inputs``. It stands for every stream, unless the inputs hold the same names.

    Attributes:
        supplies: The inputs that may be left out.
    """

    leads: Tensor
    weather_leads: Tensor
    own: Tensor
    shapes: list[list[int]]

    def __init__(self, layout: Layout, own_site: dict[str, Tensor]) -> None:
        super().__init__()
        is_lit = layout.target != "power" or "modules" in own_site
        has_clear_sky = layout.target in TARGETS and layout.clear_sky in SOLAR_CONSTANTS and is_lit
        self.supplies = ["sun"]
        if has_clear_sky:
            self.supplies += ["clear_sky", "history_clear_sky"] if layout.history else ["clear_sky"]
        if has_clear_sky and layout.weather_model:
            self.supplies.append("weather_clear_sky")
        if layout.weather:
            self.supplies.append("weather")
        self.clear_sky = ClearSky(layout.target, layout.clear_sky, layout.interval) if has_clear_sky else ClearSky()
        self.instants = ClearSky(layout.target, layout.clear_sky) if has_clear_sky else ClearSky()
        weather_leads = [round(60 * _NS_PER_SECOND * minutes) for minutes in _weather_leads(layout.horizons)]
        self.register_buffer("weather_leads", torch.tensor(weather_leads), persistent=False)

        self.row_step = round(layout.step * _NS_PER_SECOND)
        self.to_middle = round(layout.interval * _NS_PER_SECOND) // 2
        self.issues_at_frames = bool(layout.cameras)
        self.min_elevation = MIN_ELEVATION
        leads = [round(60 * _NS_PER_SECOND * minutes) for minutes in layout.horizons]
        self.register_buffer("leads", torch.tensor(leads), persistent=False)

        # One buffer, since TorchScript would not move a dict of tensors to another device.
        self.names = list(own_site)
        self.shapes = [list(value.shape[1:]) for value in own_site.values()]
        self.sizes = [value.numel() for value in own_site.values()]
        self.register_buffer("own", torch.cat([value.flatten() for value in own_site.values()]), persistent=False)

    def _sites(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """The site of each issue time, with a single leading axis."""
        time = inputs["time"]
        own = self.own.split(self.sizes)
        sites: dict[str, Tensor] = {}
        for number, name in enumerate(self.names):
            if name in inputs:
                sites[name] = inputs[name].flatten(0, time.dim() - 1)
            elif "site" in inputs:
                raise ValueError(f"The input site needs {name} too. Give all that solarnets.solar.site_inputs does.")
            else:
                shape = self.shapes[number]
                sites[name] = own[number].view(shape).expand([time.numel()] + shape)
        return sites

    def _history_clear_sky(self, inputs: dict[str, Tensor], sites: dict[str, Tensor]) -> Tensor:
        """NaN where there is no measurement, or the Sun is too low for an index."""
        history = inputs["history"]
        time = _row_times(inputs, self.row_step, self.issues_at_frames).flatten(0, -2)
        clear = self.clear_sky(time, sites).view_as(history)
        elevation = self.clear_sky.sun(time - self.to_middle, sites).elevation.view_as(history)
        is_usable = (elevation >= self.min_elevation) & (clear > 0) & ~history.isnan()
        return torch.where(is_usable, clear, torch.nan)

    def forward(self, inputs: dict[str, Tensor]) -> dict[str, Tensor]:
        """The inputs have a batch axis, and may have a time axis. What they hold already is kept."""
        whole = inputs.copy()
        if "site" in inputs and "latitude" not in inputs:  # for the physical limit
            whole["latitude"] = inputs["site"][..., 0]
        lacking: list[str] = []
        for name in self.supplies:
            if name not in inputs and (name != "weather_clear_sky" or "weather_model" in inputs):
                lacking.append(name)
        if len(lacking) == 0:
            return whole

        sites = self._sites(inputs)
        leading = inputs["time"].shape
        time = inputs["time"].reshape(-1, 1)
        if "sun" in lacking:
            sun = self.clear_sky.sun(time if self.issues_at_frames else time - self.to_middle, sites)
            whole["sun"] = torch.cat([sun.elevation, sun.azimuth], 1).unflatten(0, leading)
        if "clear_sky" in lacking:
            whole["clear_sky"] = self.clear_sky(time + self.leads, sites).unflatten(0, leading)
        if "history_clear_sky" in lacking:
            whole["history_clear_sky"] = self._history_clear_sky(inputs, sites)
        if "weather_clear_sky" in lacking:
            whole["weather_clear_sky"] = self.instants(time + self.weather_leads, sites).unflatten(0, leading)
        if "weather" in lacking:
            whole["weather"] = self.own.new_full([time.shape[0], 3], torch.nan).unflatten(0, leading)
        return whole
