"""The file that holds the weights for any site: the pretrained ones, or those of a user's own sites."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import torch

from solarnets.batch import Layout
from solarnets.deploy._files import DAMAGE, WEIGHTS_FORMAT, model_file
from solarnets.deploy._files import PRETRAINED as PRETRAINED
from solarnets.deploy._files import WEIGHTS_FILE as WEIGHTS_FILE
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.predictors._curve import Curve, CurveNetwork, check_curve_range
from solarnets.predictors.any_site import AnySite, AnySiteNetwork, check_in_range

FORMAT = WEIGHTS_FORMAT
VERSION = 2  # format 1 has no curve

_Network = TypeVar("_Network", AnySiteNetwork, CurveNetwork)


class Weights(NamedTuple):
    """A trained network, and what is known of its training.

    Attributes:
        network: In evaluation mode.
        climate: The mean and the quantiles of the clear-sky index in the training data, to fall back on.
        places: The latitude and longitude of each training site, at which a score would flatter.
        curve: The network that carries the forecast on to two days, if there is one.
    """

    network: AnySiteNetwork
    climate: list[float]
    places: list[list[float]]
    curve: CurveNetwork | None = None


def _check_suits(weights: Weights, layout: Layout) -> None:
    """Stop unless they were trained for such data."""
    if weights.curve:
        check_curve_range(layout)
        return
    check_in_range(layout)
    if layout.weather_model:
        raise InputError(
            "These weights have format 1, which reads no weather model. Train them again, or leave it out."
        )


def _at_work(weights: Weights, layout: Layout) -> AnySite:
    """Their networks on a layout's step and horizons."""
    _check_suits(weights, layout)
    return Curve(layout, weights.network, weights.curve) if weights.curve else AnySite(layout, weights.network)


def weights_path(name: object) -> Path | None:
    """The weights that ``pretrained``, a run folder or a file stands for; ``None`` for any other model."""
    path, kind = model_file(name)
    return path if kind == "weights" else None


def _plain_network(network: AnySiteNetwork | CurveNetwork) -> dict[str, Any]:
    return {"width": network.width, "tensors": {name: tensor.cpu() for name, tensor in network.state_dict().items()}}


def _network_from(kind: Callable[[int], _Network], saved: dict[str, Any]) -> _Network:
    with torch.random.fork_rng(devices=[]):  # its first weights are drawn at random, which must change no seed
        network = kind(saved["width"])
    network.load_state_dict(saved["tensors"])
    return network.eval()


def save_weights(weights: Weights, path: Path) -> None:
    """Write the weights as tensors and plain values."""
    saved = {"format": FORMAT, "version": VERSION, "climate": weights.climate, "places": weights.places}
    saved |= _plain_network(weights.network)
    if weights.curve:
        saved["curve"] = _plain_network(weights.curve)
    with atomic_path(path) as scratch:
        torch.save(saved, scratch)


def _of_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The ``model.ckpt`` of a run on many sites, as its weights are saved. That of a curve holds its nowcast too."""
    tensors = {name.removeprefix("predictor."): tensor for name, tensor in checkpoint["state_dict"].items()}
    own = {"width": len(tensors["horizon.bias"]), "tensors": tensors}
    operation = checkpoint["solarnets"]["operation"]
    networks = {**operation["nowcast"], "curve": own} if "nowcast" in operation else own
    return {**operation, "format": FORMAT, "version": checkpoint["solarnets"]["version"], **networks}


def load_weights(name: Path | str = PRETRAINED) -> Weights:
    """Read weights, on the CPU.

    Args:
        name: ``pretrained``, or the folder or the ``weights.pt`` of a run on many sites.

    Returns:
        The network, which :class:`solarnets.predictors.any_site.AnySite` puts to work.
    """
    path = weights_path(name)
    mend = f"Name {PRETRAINED}, or the {WEIGHTS_FILE} of a run with experiment=fleet."
    if path is None or not path.exists():
        raise InputError(f"{path or name} does not exist or holds no weights. {mend}")
    try:
        saved = torch.load(path, map_location="cpu", weights_only=True)
        if "solarnets" in saved:
            saved = _of_checkpoint(saved)
        if saved["format"] != FORMAT:
            raise KeyError("format")
        if saved["version"] > VERSION:
            raise InputError(f"{path} has weights format {saved['version']}, newer than {VERSION}. Upgrade solarnets.")
        curve = _network_from(CurveNetwork, saved["curve"]) if "curve" in saved else None
        return Weights(_network_from(AnySiteNetwork, saved), saved["climate"], saved["places"], curve)
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged or holds no solarnets weights. {mend}") from error
