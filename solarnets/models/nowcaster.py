"""The nowcaster: one model for whatever instruments a site has."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from solarnets.batch import QUANTILE_LEVELS, TARGETS, Batch, Forecast, Layout
from solarnets.errors import InputError
from solarnets.models.base import Forecaster, ModelConfig, observed_index, smart_persistence
from solarnets.models.features import MakeEncoder, cached_features, fit_encoder
from solarnets.models.training import Iterative, joined
from solarnets.predictors.history import index_history
from solarnets.predictors.nowcaster import Nowcaster
from solarnets.predictors.sources import FieldEncoder, MemberEncoder

FITTING_ROWS = 30_000
SAMPLES_UPWIND = 12
CAMERA_REACH = 20.0  # minutes beyond which the air that will cover the Sun is seldom in a camera's view
RIDGE = 8.0  # independent rows that the prior of the linear part is worth
LEAST_WIDENING = 1.05


def _sampling(layout: Layout, name: str) -> Layout:
    """The layout whose horizons are the times at which a source is sampled upwind."""
    last = 1.3 * layout.horizons[-1] + layout.cameras[name]["step"] / 60
    last = min(last, CAMERA_REACH) if name in ("infrared", "images") else last
    return replace(
        layout, horizons=np.geomspace(min(layout.horizons[0], last / 2) / 1.3, last, SAMPLES_UPWIND).tolist()
    )


class NowcasterModel(Forecaster, Iterative):
    """Minimises the squared error of the mean and the pinball loss of the quantiles, each against persistence's.

    The linear part starts at, and is finally set to, its ridge solution.

    Args:
        layout: The data.
        infrared: Called with a layout to make that encoder.
        sky: Likewise for an all-sky camera.
        images: False leaves every source out.
        width: Units in each layer of the network.
        depth: Its hidden layers.
        dropout: Between them.
        source_dropout: The chance that training hides a source.
        half_trust: Hours of training data at which half of the network's change to the mean is taken.
        training: For :meth:`solarnets.models.training.Iterative.optimise`.
    """

    predictor: Nowcaster

    def __init__(
        self,
        layout: Layout,
        infrared: MakeEncoder,
        sky: MakeEncoder,
        images: bool = True,
        width: int = 128,
        depth: int = 3,
        dropout: float = 0.1,
        source_dropout: float = 0.15,
        half_trust: float = 50.0,
        **training: Any,
    ) -> None:
        super().__init__(layout)
        if layout.target not in TARGETS or layout.history < 2 or not layout.held:
            raise InputError("The nowcaster needs measurements (data.path), horizons above 0 and window.camera=all.")
        self.optimise(**training)
        makers: dict[str, MakeEncoder] = {
            "infrared": infrared,
            "images": sky,
            "field": FieldEncoder,
            "members": MemberEncoder,
        }
        encoders = [makers[name](_sampling(layout, name)).requires_grad_(False) for name in layout.cameras if images]
        self.predictor, self.source_dropout, self.half_trust = (
            Nowcaster(layout, encoders, width, depth, dropout),
            source_dropout,
            half_trust,
        )

    def baselines(self) -> dict[str, ModelConfig]:
        return {"without_images": {"images": False}} if self.predictor.sources else {}

    def _encode(self) -> None:
        self._seen = [cached_features(source.encoder, self.source, self.device) for source in self.predictor.sources]

    def on_fit_start(self) -> None:
        for source in () if self.resumed else self.predictor.sources:
            self.notes += fit_encoder(source.encoder, self.source)
        self._encode()
        self._sample = sample = self.source.sample("train", FITTING_ROWS)
        miss = smart_persistence(sample) - sample.observed
        self._reference = miss.square().nanmean(0).nan_to_num(1.0) + 1e-9, miss.abs().nanmean(0).nan_to_num(1.0) + 1e-9
        self._spacing = float(sample.inputs["time"].diff().median()) / 60e9  # minutes
        super().on_fit_start()

    def on_test_start(self) -> None:
        super().on_test_start()
        self._encode()

    def _arguments(self, batch: Batch) -> tuple[dict[str, Tensor], list[Tensor], Tensor]:
        return batch.inputs, [seen[batch.row] for seen in self._seen], self.predictor.present(batch.inputs)

    def forecast(self, batch: Batch) -> Forecast:
        return self.predictor.forecast(*self._arguments(batch))

    def start(self) -> None:
        predictor, (inputs, seen, present) = self.predictor, self._arguments(self._sample)
        index = index_history(inputs)
        for scaler, features in zip(
            (predictor.standardise, predictor.standardise_linear), predictor.own_features(inputs, index), strict=True
        ):
            scaler.fit(features)
        predictor.usual_change = (
            (observed_index(self._sample) - index[:, :1]).square().nanmean(0).sqrt().nan_to_num(0.1).clamp(min=1e-3)
        )
        for source, features, there in zip(predictor.sources, seen, present.T, strict=True):
            source.standardise.fit(features[there][:, source.others])
            source.scale = (
                features[there][:, source.upwind]
                .square()
                .nanmean((0, 2))
                .sqrt()
                .nan_to_num(1.0)
                .clamp(min=1e-6)[:, None]
            )
        self._solve_linear([self._sample])

    def _solve_linear(self, batches: list[Batch]) -> None:
        """Ridge regression on what the network leaves, without the sources and with them."""
        predictor = self.predictor
        shared = (0.5 * self.predictor.usual_change.new_tensor(self.layout.horizons) / self._spacing).clamp(min=1.0)
        for case in (0, 1):
            products = []
            for batch in batches:
                inputs, seen, present = self._arguments(batch)
                parts = predictor.parts(inputs, seen, present & bool(case))
                rest = (
                    observed_index(batch) - parts.history[:, :1] - predictor.trust * parts.further
                ) / predictor.usual_change
                weight = (
                    inputs["clear_sky"]
                    / self._sample.inputs["clear_sky"].nanmean()
                    * (present.any(1, keepdim=True) | (not case))
                )
                both = (torch.cat([parts.terms, rest[..., None]], 2) * weight[..., None]).transpose(0, 1).double()
                both = torch.where(both.isfinite().all(2, keepdim=True), both, 0.0)
                products.append(both.mT @ both)
            total = torch.stack(products).sum(0)
            ridge = RIDGE * shared[:, None, None] * torch.ones_like(total[0, 0, :-1]).diag()
            predictor.linear[case] = torch.linalg.solve(total[:, :-1, :-1] + ridge, total[:, :-1, -1])

    def _losses(self, batch: Batch) -> tuple[Tensor, Tensor]:
        inputs, seen, present = self._arguments(batch)
        if self.training:
            present = present & (torch.rand_like(present, dtype=torch.float32) >= self.source_dropout)
        parts, known = self.predictor.parts(inputs, seen, present), batch.observed.isfinite()
        change = (observed_index(batch) - parts.history[:, :1]).nan_to_num()
        clear, levels = torch.where(known, inputs["clear_sky"], 0.0), change.new_tensor(QUANTILE_LEVELS)
        miss = change[..., None] - parts.quantiles
        pinball = 2 * torch.maximum(levels * miss, (levels - 1) * miss).mean(2) * clear / self._reference[1]
        return (
            ((change - parts.linear - parts.further) * clear).square() / self._reference[0] + 2 * pinball
        ).sum(), known.sum()

    def loss(self, batch: Batch) -> Tensor:
        total, count = self._losses(batch)
        return total / count

    def validation_loss(self, batch: Batch) -> tuple[Tensor, Tensor]:
        return self._losses(batch)

    def _outcomes(self, held: list[Batch], down: int | None = None) -> tuple[Tensor, ...]:
        """The mean, the 95 % width, the observation and persistence of the validation rows, with one source down."""

        def rows(batch: Batch) -> tuple[Tensor, ...]:
            inputs, seen, present = self._arguments(batch)
            if down is not None:
                present[:, down] = False
            mean, quantiles, _ = self.predictor.forecast(inputs, seen, present)
            return (
                mean,
                quantiles[..., -1] - quantiles[..., 0] + 0 * batch.observed,
                batch.observed,
                smart_persistence(batch),
            )

        return joined(map(rows, held))

    def finish(self, held: Iterator[Batch]) -> None:
        predictor, batches = self.predictor, list(held)
        hours = len(self._sample.row) * self._spacing / 60
        predictor.trust.fill_(hours / (hours + self.half_trust))
        predictor.widening.fill_(1.0)
        self._solve_linear([self._sample])
        mean, _, observed, reference = self._outcomes(batches)
        self.score_validation(mean, observed, reference)
        every = max(1, self.source.count("train") // len(self._sample.row))  # as thin as the training sample
        self._solve_linear([self._sample, *batches[::every]])
        up = self._outcomes(batches)
        for number in range(len(predictor.sources)):  # the intervals must grow at least as the errors do
            down = self._outcomes(batches, number)
            errors, widths = (
                [f(rows).nanmean(0) for rows in (down, up)] for f in (lambda r: (r[0] - r[2]).square(), lambda r: r[1])
            )
            wanted = (errors[0] / errors[1]).sqrt().clamp(min=LEAST_WIDENING)
            predictor.widening[number] = (wanted * widths[1] / widths[0]).nan_to_num(LEAST_WIDENING).clamp(1.0, 5.0)
