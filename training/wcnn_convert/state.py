"""What a conversion saves in order to resume."""

import hashlib
import math
from typing import get_args

import msgspec

from wcnn.errors import WcnnError
from wcnn.io import versioned
from wcnn.limits import check_seed
from wcnn.nn.checkpoint import Checkpoint
from wcnn.nn.network import Network
from wcnn_convert.held_out import CONVERTED
from wcnn_convert.options import ConvertedStem, ConvertOptions

STATE_FORMAT = "wcnn-conversion-state"
STATE_VERSION = 1
STATE_KEY = "wcnn.conversion"


class Settings(msgspec.Struct, frozen=True, kw_only=True):
    minutes: float = 30.0
    control: bool = False
    stem: ConvertedStem = "cnn"
    seed: int = 0


class State(msgspec.Struct, kw_only=True):
    format: str = STATE_FORMAT
    format_version: int = STATE_VERSION
    settings: Settings
    device: str
    """The batch size and the time kept for measuring hold for this kind of device alone."""
    source_fingerprint: str
    images_fingerprint: str
    seconds: float = 0.0
    """Of the budget, in all processes."""
    learning_window: tuple[float, float] = (0, 0)
    """When learning starts and ends, on the scale of ``seconds``."""
    steps: int = 0
    held_out: list[int] = []
    """The positions of the held-out pictures that the source was measured on."""
    answers: dict[str, list[list[int]]] = {}
    """For each model, its classes for each window of those pictures."""
    skipped: set[str] = set()


def new_settings(options: ConvertOptions) -> Settings:
    settings = Settings(**_given(options))  # type: ignore[arg-type]
    if not 0 <= settings.minutes < math.inf:
        raise WcnnError(f"--minutes {settings.minutes}: must be a finite number of at least 0")
    check_seed(settings.seed)
    if settings.stem not in get_args(ConvertedStem):
        raise WcnnError(f"--stem {settings.stem}: must be cnn or cwcnn")
    return settings


def _given(options: ConvertOptions) -> dict[str, object]:
    values = {field: getattr(options, field) for field in Settings.__struct_fields__}
    return {field: value for field, value in values.items() if value is not None}


def fingerprint(source: Network) -> str:
    # Named fields, so that a later release's longer card gives the same digest.
    card, given = source.card, source.card.preprocessing
    described = [card.classes, given.size, given.crop_fraction, given.mean, given.std]
    digest = hashlib.sha256(msgspec.json.encode(described))
    for tensor in source.parameters():
        digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


def resumed_state(last: Checkpoint, options: ConvertOptions, asked: State) -> State:
    """The state in ``last``, provided that it is of the job ``asked`` for."""
    remedy = "choose another --out"
    if STATE_KEY not in last.metadata:
        raise WcnnError(f"{last.path}: holds no state of wcnn-convert; {remedy}")
    state = versioned.decode(
        last.metadata[STATE_KEY], State, kind=STATE_FORMAT, newest=STATE_VERSION, source=last.path
    )
    for field, value in _given(options).items():
        if value != (stored := getattr(state.settings, field)):
            raise WcnnError(
                f"{options.out}: was started with --{field} {stored}, not {value}; "
                f"drop that flag, or {remedy}"
            )
    if state.device != asked.device and CONVERTED not in state.answers:
        raise WcnnError(
            f"{options.out}: its budget was planned for --device {state.device}, not "
            f"{asked.device}; resume there, or {remedy}"
        )
    if state.source_fingerprint != asked.source_fingerprint:
        raise WcnnError(
            f"{options.out}: was started from other weights, class names or preprocessing than "
            f"{options.source} now has; give the first command's flags, or {remedy}"
        )
    if state.images_fingerprint != asked.images_fingerprint:
        raise WcnnError(
            f"{options.out}: the list of images in {options.images} has changed; restore it "
            f"(an empty file and --skip-bad stand in for a deleted image), or {remedy}"
        )
    return state
