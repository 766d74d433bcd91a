"""Running a camera's encoder once over a data set, and the models that learn from its features."""

import hashlib
import math
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import NamedTuple

import torch
from filelock import FileLock
from matplotlib.figure import Figure
from torch import Tensor

import solarnets
from solarnets.batch import Batch, Forecast, Layout, Source
from solarnets.clouds.sky_condition import CameraSky
from solarnets.errors import InputError
from solarnets.files import atomic_path
from solarnets.models._columns import Columns
from solarnets.models.base import Forecaster, observed_index, smart_persistence
from solarnets.models.checkpoint import load_checkpoint
from solarnets.models.illustrations import infrared_figure
from solarnets.models.influence import influence_figures
from solarnets.predictors.base import Encoder, as_one_stream
from solarnets.predictors.infrared import InfraredEncoder
from solarnets.predictors.kernel import FeaturePredictor, Situation
from solarnets.predictors.sky import SkyEncoder
from solarnets.report.tested import Tested

# The code that an encoder's features depend on.
CHAIN_SOURCES = (
    "clouds/*.py",
    "geometry/*.py",
    "motion/*.py",
    "nets/*.py",
    "predictors/*.py",
    "tensors.py",
    "adjustment.py",
)
MakeEncoder = Callable[[Layout], Encoder]


@cache
def _code_digest() -> bytes:
    """Changes with the chain's code, so that a user who edits it never gets old features."""
    root = Path(solarnets.__file__).parent
    files = sorted(file for pattern in CHAIN_SOURCES for file in root.glob(pattern))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).digest()


def _give_trained_mask(encoder: SkyEncoder) -> None:
    """Put the mask of the ``cloud_mask`` run that the encoder names in place of its own."""
    if not encoder.mask_from:
        if list(encoder.mask.parameters()):
            raise InputError(
                "mask=network needs weights. Add camera.mask_from=RUN/model.ckpt, from experiment=cloud_mask."
            )
        return
    model = load_checkpoint(Path(encoder.mask_from).expanduser())
    trained = getattr(model.predictor, "mask", None)
    if hasattr(trained, "backbone"):
        raise InputError(f"{encoder.mask_from} has a backbone, which forecasts cannot use. Train the mask without one.")
    if type(trained) is not type(encoder.mask):
        raise InputError(f"{encoder.mask_from} holds another kind of mask. Give the mask= of its cloud_mask run.")
    encoder.mask = trained.to(encoder.horizons.device)


@torch.no_grad()
def fit_encoder(encoder: Encoder, source: Source) -> list[str]:
    """Fit the encoder, after giving it the trained mask that it names. Returns notes for the user."""
    if isinstance(encoder, SkyEncoder):
        _give_trained_mask(encoder)
    return encoder.eval().fit(source)


@torch.no_grad()
def encode(encoder: Encoder, source: Source) -> Tensor:
    """The features of each issue time's latest frame, ``(n, column)``, from one pass in time order."""
    state = encoder.eval().initial_state(1)
    count = source.count("all")
    # In a list, the small parts would keep the memory of the large work arrays between them from being used again.
    new_frames = Columns(parts=math.ceil(count / encoder.run_length))
    for batch in source.stream(encoder.camera, "all", encoder.run_length, "Following the clouds"):
        seen, state = encoder(as_one_stream(batch.inputs), state)
        new_frames.add({"row": batch.row, "features": seen[0]})
    found = new_frames.rows()
    if not found:  # the source is down throughout
        return encoder.horizons.new_zeros(count, len(encoder.columns()))
    latest_frame = torch.searchsorted(found["row"], torch.arange(count), right=True) - 1
    return found["features"][latest_frame.clamp(min=0)].to(seen.device)


def cached_features(encoder: Encoder, source: Source, device: torch.device) -> Tensor:
    """:func:`encode`, kept on disk for other folds and trials whose encoder is the same."""
    if not encoder.camera:
        return torch.zeros(source.count("all"), 0, device=device)
    digest = hashlib.sha256(_code_digest() + f"{type(encoder)}{encoder.settings}".encode())
    for tensor in [*encoder.parameters(), *encoder.buffers()]:
        digest.update(tensor.detach().cpu().numpy().tobytes())
    path = source.cache_path(digest.hexdigest())
    with FileLock(path.with_suffix(".lock")):
        if not path.exists():
            with atomic_path(path) as scratch:
                torch.save(encode(encoder, source).cpu(), scratch)
    return torch.load(path, map_location="cpu", weights_only=True).to(device)


class FeatureRows(NamedTuple):
    """Rows to learn from. The first four fields are a :class:`Situation`.

    Attributes:
        features: ``(n, column)``.
        now: The clear-sky index at the issue time.
        variability: Its recent RMS change per step.
        descriptors: The camera's summary of the sky.
        change: Of the index until each horizon, which is what is learned, ``(n, horizon)``.
        time: The issue time in nanoseconds.
        sky_label: The user's label of the sky condition, or -1.
        clear_sky: At each horizon, in the target's unit.
        observed: The target at each horizon.
        reference: Smart persistence's forecast of it.
    """

    features: Tensor
    now: Tensor
    variability: Tensor
    descriptors: Tensor
    change: Tensor
    time: Tensor
    sky_label: Tensor
    clear_sky: Tensor
    observed: Tensor
    reference: Tensor

    @property
    def situation(self) -> Situation:
        """What was known at the issue times."""
        return Situation(self.features, self.now, self.variability, self.descriptors)


class FeatureForecaster(Forecaster):
    """Learns the change of the clear-sky index from features. Those of the camera are computed once per fit."""

    predictor: FeaturePredictor

    def before_fit(self, source: Source) -> None:
        if not self.resumed:
            self.notes += fit_encoder(self.predictor.camera, source)
        self._seen = cached_features(self.predictor.camera, source, self.device)

    def before_test(self, source: Source) -> None:
        self._seen = cached_features(self.predictor.camera, source, self.device)

    def _situation(self, batch: Batch) -> Situation:
        return self.predictor.situation(batch.inputs, self._seen[batch.row])

    def forecast(self, batch: Batch) -> Forecast:
        return self.predictor.forecast(self._situation(batch), batch.inputs["clear_sky"])

    def illustrations(self, tested: Tested) -> list[Figure]:
        camera = self.predictor.camera
        if not isinstance(camera, InfraredEncoder):
            return []
        return [infrared_figure(camera, tested), *influence_figures(self.predictor, tested, [camera.camera])]

    def gather(self, batch: Batch) -> FeatureRows:
        """A batch as features and targets."""
        now = self._situation(batch)
        unlabelled = torch.full_like(batch.row, -1)
        return FeatureRows(
            *now,
            change=observed_index(batch) - now.level[:, None],
            time=batch.inputs["time"],
            sky_label=batch.labels.get("sky", unlabelled),
            clear_sky=batch.inputs["clear_sky"],
            observed=batch.observed,
            reference=smart_persistence(batch),
        )

    def fit_sky(self, rows: FeatureRows) -> None:
        """Learn the sky condition from the user's labels, if there are any."""
        if isinstance(self.predictor.sky, CameraSky):
            self.predictor.sky.fit(rows.now, rows.variability, rows.descriptors, rows.sky_label)

    def score_rows(self, rows: FeatureRows) -> None:
        """Record the scores of these rows as ``validation``."""
        forecast = self.predictor.forecast(rows.situation, rows.clear_sky)
        self.score_validation(forecast.mean, rows.observed, rows.reference)
