"""The nowcaster that starts from pretrained weights."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, Batch, Forecast, Layout, Source
from solarnets.deploy.weights import PRETRAINED, load_weights
from solarnets.models.nowcaster import RIDGE, NowcasterModel, _Arguments
from solarnets.predictors.base import as_one_stream
from solarnets.predictors.fine_tuned import FineTuned

BASE_RIDGE = 2000.0  # independent rows that the base is worth on terms which it has seen itself
_CALIBRATING_TRUST = 0.5  # with less, the base's quantiles are better than any fitted to the few validation rows
_RUN_LENGTH = 256  # rows that pass the base at once; its memory's running sums cost the square of it


class FineTunedModel(NowcasterModel):
    """Learns what a frozen base, such as the pretrained model, misses at this site and with its sources.

    Args:
        layout: The data.
        weights: ``pretrained``, or the ``weights.pt`` of a run on many sites. They are read when it is first fitted;
            a checkpoint holds them itself.
        base_width: That of the weights' network.
        settings: Those of :class:`solarnets.models.nowcaster.NowcasterModel`.
    """

    predictor: FineTuned

    def __init__(self, layout: Layout, weights: str = PRETRAINED, base_width: int = 128, **settings: Any) -> None:
        super().__init__(layout, make_predictor=partial(FineTuned, base_width=base_width), **settings)
        self.weights = weights
        self.reading = self.reading._replace(continuous=True)

    @torch.no_grad()
    def _run_base(self, source: Source) -> None:
        """Forecast the training and validation rows in time order, and keep what the base then knows of the site."""
        shape = source.count("all"), len(self.layout.horizons)
        self._base = {
            "base_mean": torch.zeros(shape, device=self.device),
            "base_quantiles": torch.zeros(*shape, len(QUANTILE_LEVELS), device=self.device),
        }
        memory = self.predictor.base.own_state(1)
        for batch in source.fitted_rows(_RUN_LENGTH):
            inputs, memory = self.predictor.with_base(as_one_stream(batch.inputs), memory)
            for name, values in self._base.items():
                values[batch.row] = inputs[name]
        for name, remembered in memory.items():
            self.predictor.get_buffer(name).copy_(remembered)

    def before_fit(self, source: Source) -> None:
        if not self.started:
            self.predictor.base.network.load_state_dict(load_weights(self.weights).network.state_dict())
        self._run_base(source)
        super().before_fit(source)

    def _arguments(self, batch: Batch) -> _Arguments:
        arguments = super()._arguments(batch)
        if "base_mean" in batch.inputs:  # a test runs the base as it goes
            return arguments
        of_base = {name: values[batch.row] for name, values in self._base.items()}
        return arguments._replace(inputs=batch.inputs | of_base)

    def _prior_rows(self, with_sources: bool) -> Tensor:
        rows = super()._prior_rows(with_sources)
        rows[: self.predictor.own_terms] = BASE_RIDGE
        rows[-1] = RIDGE if with_sources else BASE_RIDGE  # a source may replace what the base only guesses
        return rows

    def calibrate(self) -> None:
        if self.predictor.trust >= _CALIBRATING_TRUST:
            super().calibrate()

    def on_test_start(self) -> None:
        super().on_test_start()
        self._memory = self.predictor.fitted_memory(1)

    def _issued(self, batch: Batch) -> Forecast:
        """Batches come in time order, so the base's memory sees them as one stream."""
        inputs, self._memory = self.predictor.with_base(as_one_stream(batch.inputs), self._memory)
        return super()._issued(batch._replace(inputs=inputs))
