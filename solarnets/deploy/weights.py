"""The file that holds the weights of an ``AnySiteNetwork``: the pretrained ones, or those of a user's own sites."""

from pathlib import Path
from typing import Any, NamedTuple

import torch

from solarnets.deploy._files import DAMAGE, WEIGHTS_FORMAT, model_file
from solarnets.deploy._files import PRETRAINED as PRETRAINED
from solarnets.deploy._files import WEIGHTS_FILE as WEIGHTS_FILE
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.predictors.any_site import AnySiteNetwork

FORMAT = WEIGHTS_FORMAT
VERSION = 1


class Weights(NamedTuple):
    """A trained network, and what is known of its training.

    Attributes:
        network: In evaluation mode.
        climate: The mean and the quantiles of the clear-sky index in the training data, to fall back on.
        places: The latitude and longitude of each training site, at which a score would flatter.
    """

    network: AnySiteNetwork
    climate: list[float]
    places: list[list[float]]


def weights_path(name: object) -> Path | None:
    """The weights that ``pretrained``, a run folder or a file stands for; ``None`` for any other model."""
    path, kind = model_file(name)
    return path if kind == "weights" else None


def save_weights(weights: Weights, path: Path) -> None:
    """Write the weights as tensors and plain values."""
    tensors = {name: tensor.cpu() for name, tensor in weights.network.state_dict().items()}
    described = {"format": FORMAT, "version": VERSION, "width": weights.network.width}
    with atomic_path(path) as scratch:
        torch.save({**described, "tensors": tensors, "climate": weights.climate, "places": weights.places}, scratch)


def _of_checkpoint(checkpoint: dict[str, Any]) -> dict[str, Any]:
    """The ``model.ckpt`` of a run on many sites, as its weights are saved."""
    tensors = {name.removeprefix("predictor."): tensor for name, tensor in checkpoint["state_dict"].items()}
    described = {"format": FORMAT, "version": checkpoint["solarnets"]["version"], "width": len(tensors["horizon.bias"])}
    return {**checkpoint["solarnets"]["operation"], **described, "tensors": tensors}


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
        with torch.random.fork_rng(devices=[]):  # its first weights are drawn at random, which must change no seed
            network = AnySiteNetwork(saved["width"])
        network.load_state_dict(saved["tensors"])
        return Weights(network.eval(), saved["climate"], saved["places"])
    except InputError:
        raise
    except DAMAGE as error:
        raise InputError(f"{path} is damaged or holds no solarnets weights. {mend}") from error
