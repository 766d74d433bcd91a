"""Sources of frames: cameras, satellites, weather models and sensor networks. Each is one class."""

from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

_DESCRIPTION = "source"  # the entry of a source's details that describes it


class FrameSource:
    """All that solarnets knows of one kind of frames. A subclass sets the attributes that differ from these.

    A reader puts the frames into ``Recording.cameras`` under ``name``, and gives :meth:`details` as the recording's.
    The attributes then travel with the data and the model as plain values, so an export runs without the class.

    Attributes:
        name: Of its input in a batch.
        title: What messages and tables call it. Sources with one title are left out together in a baseline.
        reader: The ``data=`` that reads it.
        encoder: The :class:`solarnets.predictors.base.Encoder` class that the nowcaster builds with the layout, or
            its dotted name.
        dtype: Of a frame, as a predictor takes it.
        unit: Of a frame's values.
        meaning: What a frame holds, for an export's metadata.
        pace: Of a site's sources, the one with the least sets the issue times.
        look_back: Frames before a forecast that its reader needs in operation, beside those of a clip.
        memory: Minutes of frames on which its encoder is warmed up; ``None`` for all since solar midnight.
        purge: Minutes that ``split=blocks`` keeps between rows of different roles. Of several sources the least counts.
        horizons: If any, they replace the experiment's default horizons.
        reach: Minutes beyond which it does not see the air that will cover the Sun; ``None`` for no limit.
        trend_rows: Further windows of rows whose mean the nowcaster's linear part reads.
        level_minutes: For how long the index keeps its level, if the horizons may be far shorter than that.
        scales_ridge: Whether the ridge penalty follows the size of each term, since that differs manifold by horizon.
        trainable: Whether ``model.end_to_end`` trains its encoder's adjustments.
        told_to_reader: The settings that its reader is given in operation, each with the entry of the details that
            holds its value.
    """

    name: str = ""
    title: str = ""
    reader: str = ""
    encoder: type | str = ""
    dtype: str = "float32"
    unit: str = ""
    meaning: str = "the frame; NaN if unknown"
    pace: int = 100
    look_back: int = 0
    memory: float | None = None
    purge: float | None = None
    horizons: tuple[float | str, ...] = ()
    reach: float | None = None
    trend_rows: tuple[int, ...] = ()
    level_minutes: float = 0.0
    scales_ridge: bool = False
    trainable: bool = False
    told_to_reader: ClassVar[Mapping[str, str]] = {}

    @classmethod
    def details(cls, **own: object) -> dict[str, Any]:
        """The ``details`` of a recording with this source, to which the reader may add plain values of its ``own``."""
        description = {key: getattr(cls, key) for key in FrameSource.__annotations__ if key != "encoder"}
        encoder = cls.encoder
        description["_target_"] = encoder if isinstance(encoder, str) else f"{encoder.__module__}.{encoder.__name__}"
        description["title"] = cls.title or cls.name
        return {cls.name: {**own, _DESCRIPTION: description}}

    @property
    def baseline(self) -> str:
        """The name of the baseline that does without it."""
        return f"without_{self.title.replace(' ', '_')}"


class _Network(FrameSource):
    """Inverters or pyranometers at known places."""

    name = "network"
    title = "network"
    reader = "network"
    encoder = "solarnets.predictors.network.NetworkEncoder"
    unit = "the sensors' own"
    meaning = "each sensor's value, in the order under cameras; NaN if masked"
    pace = 10
    look_back = 60  # for which a stuck value must stand; a coarse sensor under a steady sky repeats for some dozen
    memory = 30.0  # three times that of the correlations. A whole day has 50,000 rows.
    purge = 5  # a shadow crosses a plant in less, and its record may be one hour long
    horizons = ("10s", "30s", 1, 2, 5)  # a plant sees no further
    trend_rows = (2, 3, 6)  # the mean of a whole plant is smooth, so that its newest slope carries on
    level_minutes = 30.0
    scales_ridge = True
    told_to_reader: ClassVar = {"sensors": "sensors"}


class _Camera(FrameSource):
    """A camera on the ground."""

    title = "images"
    reach = 20.0
    trainable = True


class _Infrared(_Camera):
    name = "infrared"
    reader = "girasol"
    encoder = "solarnets.predictors.infrared.InfraredEncoder"
    unit = "centikelvin"
    meaning = "the raw frame; integers work too"
    pace = 20


class _AllSky(_Camera):
    name = "images"
    reader = "sky_images"
    encoder = "solarnets.predictors.sky.SkyEncoder"
    dtype = "uint8"
    unit = "RGB"
    meaning = "the raw frame of each camera, of any size; all 0 for one that is down"
    pace = 30


class _Satellite(FrameSource):
    name = "field"
    title = "images"
    reader = "field"
    encoder = "solarnets.predictors.sources.FieldEncoder"
    meaning = "the clear-sky index of each pixel; NaN if unknown"
    pace = 40


class _WeatherModel(FrameSource):
    """The runs of weather models, or other forecasts."""

    name = "members"
    title = "weather model"
    reader = "members"
    encoder = "solarnets.predictors.sources.MemberEncoder"
    unit = "the target's"
    meaning = "by station, lead and column; see the details under cameras"
    pace = 50
    told_to_reader: ClassVar = {"trained": "names"}


_BUILT_IN = {kind.name: kind() for kind in (_Network, _Infrared, _AllSky, _Satellite, _WeatherModel)}


def _source_of(name: str, details: object) -> FrameSource | None:
    """The source of the frames ``name``, whose reader gave these details. ``None`` for frames such as labels."""
    if name in _BUILT_IN or not isinstance(details, dict) or _DESCRIPTION not in details:
        return _BUILT_IN.get(name)
    description = details[_DESCRIPTION]
    source = FrameSource()
    vars(source).update({key: value for key, value in description.items() if key in FrameSource.__annotations__})
    source.encoder = description["_target_"]
    return source


def _sources_among(names: Iterable[str], details: Mapping[str, Any]) -> dict[str, FrameSource]:
    """The sources among these frames, by name and in the order in which they set the issue times."""
    found = filter(None, (_source_of(name, details.get(name)) for name in names))
    return {source.name: source for source in sorted(found, key=lambda source: source.pace)}
