"""Pretrained backbones: finding one by its name, reading its weights, and caching what it says of each picture."""

import hashlib
import json
import re
from collections.abc import Callable
from functools import cache
from importlib.util import find_spec
from pathlib import Path
from typing import Any, TypedDict

import numpy as np
import torch
from torch import Tensor

from solarnets.batch import Source
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.models.base import ModelConfig
from solarnets.nets.vit import VisionTransformer, VitShape

_CONFIG = "config.json"
_WEIGHTS = "model.safetensors"
_HUB_NAME = re.compile(r"\w[\w.-]*/\w[\w.-]*")
_EXAMPLE = "facebook/dinov2-small"
_FEATURES_VERSION = 1  # raise it when the same weights give other features, so that old caches are left unread
# Settings of a DINOv2 that VisionTransformer has in only one form.
_REQUIRED = {"hidden_act": "gelu", "use_swiglu_ffn": False, "qkv_bias": True, "num_channels": 3}
# Our names for the parts of the network, and those in DINOv2's file.
_STORED_NAMES = {
    "embed": "embeddings.patch_embeddings.projection",
    "class_token": "embeddings.cls_token",
    "positions": "embeddings.position_embeddings",
    "blocks": "encoder.layer",
    "attention_norm": "norm1",
    "query": "attention.attention.query",
    "key": "attention.attention.key",
    "value": "attention.attention.value",
    "merge": "attention.output.dense",
    "attention_scale": "layer_scale1.lambda1",
    "dense_norm": "norm2",
    "widen": "mlp.fc1",
    "narrow": "mlp.fc2",
    "dense_scale": "layer_scale2.lambda1",
    "norm": "layernorm",
}


class Backbone(TypedDict):
    """What a checkpoint keeps of a backbone beside its tensors, so that it is built again without its files.

    Attributes:
        name: A folder, or a model on Hugging Face.
        digest: The SHA-256 of its weights' file.
        shape: The fields of :class:`solarnets.nets.vit.VitShape`.
    """

    name: str
    digest: str
    shape: dict[str, Any]


@cache  # so that a run asks the hub once, and not for every fold
def _download(name: str, file: str) -> Path:
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(name, file))
    except Exception as error:  # the hub's client raises its own errors, and those of its HTTP library
        raise InputError(
            f"model.backbone={name} is no folder, and Hugging Face did not give its {file} ({type(error).__name__}). "
            f"Check the name and the connection, or name a folder with {_CONFIG} and {_WEIGHTS}."
        ) from error


def _file_of(name: str, file: str) -> Path:
    """One of a backbone's files. It is downloaded unless ``name`` is a folder."""
    folder = Path(name).expanduser()
    if folder.is_dir():
        if not (folder / file).is_file():
            raise InputError(f"{folder} has no {file}. A backbone's folder needs {_CONFIG} and {_WEIGHTS}.")
        return folder / file
    if not _HUB_NAME.fullmatch(name):
        raise InputError(f"model.backbone={name} is no folder. Give one, or a name on Hugging Face such as {_EXAMPLE}.")
    return _download(name, file)


def _read_shape(name: str) -> VitShape:
    path = _file_of(name, _CONFIG)
    try:
        config = json.loads(path.read_text(encoding="utf-8"))
        if config["model_type"] != "dinov2":
            raise InputError(f"model.backbone={name} is a {config['model_type']}. Use a DINOv2, such as {_EXAMPLE}.")
        for key, required in _REQUIRED.items():
            if config.get(key, required) != required:
                raise InputError(f"model.backbone={name} has {key}={config[key]}. Use a DINOv2 like {_EXAMPLE}.")
        return VitShape(
            width=config["hidden_size"],
            depth=config["num_hidden_layers"],
            heads=config["num_attention_heads"],
            hidden=int(config["hidden_size"] * config["mlp_ratio"]),
            patch=config["patch_size"],
            grid=config["image_size"] // config["patch_size"],
            epsilon=config["layer_norm_eps"],
        )
    except (json.JSONDecodeError, UnicodeError, KeyError, TypeError) as error:
        raise InputError(f"{path} is damaged or describes no model ({error}). Save or download it again.") from error


def find_backbone(name: str) -> Backbone:
    """The backbone in the folder ``name``, or else the one of that name on Hugging Face, which is downloaded."""
    if not (find_spec("safetensors") and find_spec("huggingface_hub")):
        raise InputError("model.backbone needs two more packages. Run: pip install 'solarnets[backbones]'")
    shape = _read_shape(name)
    with _file_of(name, _WEIGHTS).open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    return Backbone(name=name, digest=digest, shape=shape._asdict())


def with_backbone(model: ModelConfig) -> ModelConfig:
    """A model's config, with the :class:`Backbone` in place of its name if it has one."""
    name = model.get("backbone")
    if name is None:
        return model
    return {**model, "backbone": find_backbone(str(name))}


def empty_network(backbone: Backbone, picture: list[int], size: int) -> VisionTransformer:
    """The backbone's network for pictures of these rows and columns, without its weights. No file is read."""
    shape = VitShape(**backbone["shape"])
    if not isinstance(size, int) or size < shape.patch:
        raise InputError(f"model.backbone_size={size} cannot be used. Give a number of pixels from {shape.patch}.")
    return VisionTransformer(shape, picture, size)


def _stored_name(name: str) -> str:
    return ".".join(_STORED_NAMES.get(part, part) for part in name.split("."))


def load_weights(network: VisionTransformer, backbone: Backbone) -> None:
    """Fill the network from the backbone's file."""
    from safetensors import SafetensorError
    from safetensors.torch import load_file

    path = _file_of(backbone["name"], _WEIGHTS)
    try:
        stored = load_file(path)
    except SafetensorError as error:
        raise InputError(f"{path} is damaged ({error}). Save or download it again.") from error
    # A DINOv2 that was saved with a classifier has this prefix.
    stored = {name.removeprefix("dinov2."): tensor for name, tensor in stored.items()}
    for name, parameter in network.named_parameters():
        wanted = _stored_name(name)
        if wanted not in stored or stored[wanted].shape != parameter.shape:
            raise InputError(f"{path} has no {wanted} that fits its {_CONFIG}. Save or download both again.")
        parameter.detach().copy_(stored[wanted])


def _read_features(path: Path) -> np.ndarray | None:
    try:
        return np.load(path)
    except (FileNotFoundError, EOFError, ValueError):  # a damaged file is written again
        return None


class FeatureCache:
    """What a frozen network says of each picture, in a file for each beside the store. Folds and runs share them.

    Args:
        source: The pictures.
        backbone: Whose weights the network has.
        pixels: Rows and columns at which it looks at them.
        describe: The method of the network that gives the features.
    """

    def __init__(
        self, source: Source, backbone: Backbone, pixels: list[int], describe: Callable[[Tensor], Tensor]
    ) -> None:
        key = repr((_FEATURES_VERSION, backbone["digest"], backbone["shape"], pixels, describe.__name__))
        self.folder = source.cache_path(key).with_suffix(".features")
        self.describe = describe

    def features(self, image: Tensor, rows: Tensor) -> Tensor:
        """The features ``(batch, ...)`` of pictures ``(batch, 3, rows, columns)`` at these positions in the data."""
        height, width = image.shape[2:]
        paths = [self.folder / f"{row}-{height}x{width}.npy" for row in rows.tolist()]
        found = {path: features for path in paths if (features := _read_features(path)) is not None}
        missing = [place for place, path in enumerate(paths) if path not in found]
        if missing:
            with torch.no_grad(), torch.autocast(image.device.type, enabled=False):
                described = self.describe(image[missing]).cpu().numpy()
            for place, features in zip(missing, described, strict=True):
                found[paths[place]] = features
                with atomic_path(paths[place]) as scratch:
                    np.save(scratch, features)
        in_order = np.stack([found[path] for path in paths])
        return torch.from_numpy(in_order).to(image.device)
