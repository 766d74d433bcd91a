"""The nowcaster's features of the measurements. They cost more than its network does, so a fit keeps them."""

import torch
from torch import Tensor

from solarnets.batch import Batch, Source
from solarnets.predictors.history import index_history
from solarnets.predictors.nowcaster import Nowcaster

_ROWS_AT_ONCE = 1024  # whose histories still fit in a processor's cache
_HISTORIES = ("history", "history_clear_sky", "history_time")


def newest_only(batch: Batch) -> Batch:
    """The batch with only the last row of its history. It is a copy, so that the rest can be freed."""
    newest = {name: batch.inputs[name][:, -1:].clone() for name in _HISTORIES}
    return batch._replace(inputs=batch.inputs | newest)


class KeptFeatures:
    """:meth:`Nowcaster.own_features` of every training and validation row.

    Args:
        predictor: Works them out.
        source: The fit's data.
        device: Where they are kept.
    """

    @torch.no_grad()
    def __init__(self, predictor: Nowcaster, source: Source, device: torch.device) -> None:
        count = source.count("train") + source.count("validation")
        self._position = torch.zeros(source.count("all"), dtype=torch.int64, device=device)
        self._features: dict[str, Tensor] = {}
        start = 0
        for batch in source.fitted_rows(_ROWS_AT_ONCE):
            stop = start + len(batch.row)
            self._position[batch.row] = torch.arange(start, stop, device=device)
            own = predictor.own_features(batch.inputs, index_history(batch.inputs))
            for name, values in {"own_network": own.network, "own_linear": own.linear}.items():
                if not start:
                    self._features[name] = values.new_empty(count, values.shape[1])
                self._features[name][start:stop] = values
            start = stop

    def of(self, rows: Tensor) -> dict[str, Tensor]:
        """Those of the rows at these positions in the data, as further inputs of the predictor."""
        position = self._position[rows]
        return {name: values[position] for name, values in self._features.items()}
