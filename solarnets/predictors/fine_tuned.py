"""The predictor of a nowcaster that starts from pretrained weights."""

import torch
from torch import Tensor, nn

from solarnets.batch import Forecast, Layout
from solarnets.predictors.any_site import AnySite, AnySiteNetwork
from solarnets.predictors.base import Encoder, as_one_batch, in_runs, with_time_axis
from solarnets.predictors.history import index_history
from solarnets.predictors.nowcaster import Nowcaster, Parts
from solarnets.predictors.quantiles import stacked_quantiles


class FineTuned(Nowcaster):
    """A frozen forecast for any site, its *base*, which a nowcaster corrects. Untrained, it corrects nothing.

    :meth:`parts` and :meth:`forecast` take the inputs that :meth:`with_base` gives.

    Args:
        layout: The data.
        encoders: One for each source of frames.
        width: Units in each layer of the correcting network.
        depth: Its hidden layers.
        dropout: The chance that training drops a unit between them.
        base_width: Units in each layer of the base.

    Attributes:
        linear: As the nowcaster's, with the base's own mean as a last term.
        site_sums: The base's memory of the site after the fitted rows. Every stream starts from it.
        site_time: The last of those rows' times.
    """

    site_sums: Tensor
    site_time: Tensor

    def __init__(
        self, layout: Layout, encoders: list[Encoder], width: int, depth: int, dropout: float, base_width: int
    ) -> None:
        super().__init__(layout, encoders, width, depth, dropout)
        self.base = AnySite(layout, AnySiteNetwork(base_width)).requires_grad_(False)
        self.linear = nn.Parameter(nn.functional.pad(self.linear.detach(), [0, 1]))
        for name, blank in self.base.own_state(1).items():
            self.register_buffer(name, blank)

    def fitted_memory(self, batch: int) -> dict[str, Tensor]:
        """The base's state in ``batch`` streams that know the fitted rows."""
        return {"site_sums": self.site_sums.repeat(batch, 1, 1), "site_time": self.site_time.repeat(batch)}

    def with_base(
        self, inputs: dict[str, Tensor], state: dict[str, Tensor]
    ) -> tuple[dict[str, Tensor], dict[str, Tensor]]:
        """Run the base over inputs with a batch and a time axis.

        Returns:
            The inputs as one batch, with the base's change of the index as ``base_mean`` and ``base_quantiles``;
            and the base's state after the last step.
        """
        memory, state = self.base.memory(inputs, state)
        rows = as_one_batch(inputs)
        change = self.base.change(rows, memory)
        rows["base_mean"] = change.mean
        rows["base_quantiles"] = change.quantiles
        return rows, state

    def starting_mean(self, inputs: dict[str, Tensor]) -> Tensor:
        return inputs["base_mean"]

    def parts(self, inputs: dict[str, Tensor], seen: list[Tensor], present: Tensor) -> Parts:
        unit = self.usual_change
        base_mean = inputs["base_mean"]
        base_quantiles = inputs["base_quantiles"]
        index = index_history(inputs)
        features, terms = self._inputs(inputs, index, seen, present)
        terms = torch.cat([terms, (base_mean / unit)[..., None]], 2)
        correction = unit * (terms * self.linear[present.any(1).long()]).sum(2)

        outputs = self._outputs(features)
        median = base_quantiles[..., self.median] + (1 + outputs.median_gain) * correction + unit * outputs.median_shift
        around_median = stacked_quantiles(base_quantiles.diff(dim=2), outputs.log_gaps, outputs.log_spread[..., None])
        return Parts(index, terms, base_mean + correction, unit * outputs.mean_shift, median[..., None] + around_median)

    def trusted_quantiles(self, inputs: dict[str, Tensor], parts: Parts) -> Tensor:
        """The base's, moved as the linear part moves its mean, and from there towards the network's."""
        correction = parts.linear - inputs["base_mean"]
        moved = inputs["base_quantiles"] + correction[..., None]
        return (1 - self.trust) * moved + self.trust * parts.quantiles

    def own_state(self, batch: int) -> dict[str, Tensor]:
        state = self.fitted_memory(batch)
        for source in self.sources:
            state.update(source.initial_state(batch))
        return state

    def predict(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        run, next_state = self.predict_run(with_time_axis(inputs), state)
        return Forecast(run.mean[:, 0], run.quantiles[:, 0], run.sky[:, 0]), next_state

    def predict_run(self, inputs: dict[str, Tensor], state: dict[str, Tensor]) -> tuple[Forecast, dict[str, Tensor]]:
        streams, steps = inputs["time"].shape
        rows, next_state = self.with_base(inputs, state)
        seen: list[Tensor] = []
        for source in self.sources:
            held = state
            by_step: list[Tensor] = []
            for step in range(steps):
                held = source({name: value[:, step] for name, value in inputs.items()}, held)
                by_step.append(held[source.name + "_seen"])
            next_state.update(held)
            seen.append(torch.stack(by_step, 1).flatten(0, 1))
        return in_runs(self.forecast(rows, seen, self.present(rows)), streams), next_state
