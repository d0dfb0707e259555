"""What a search has planned and tried, as it is saved for going on."""

import hashlib
from pathlib import Path
from typing import Any

import msgspec

from wcnn.io.versioned import Format
from wcnn.types import Size
from wcnn_runtime import QuickQuality
from wcnn_tune.options import Flags

NO_TIME = "not tried, for lack of time"
USUAL_NEAR_SHARE = 0.2


class TrainingPlan(msgspec.Struct, kw_only=True):
    size: Size
    images: int
    epoch_seconds: float
    """For a plain epoch. Each finished training corrects it."""
    is_one_size: bool
    """Whether the images look like one camera's frames."""
    has_rare_class: bool
    interface: Flags = {}
    """The depth, frame and input type: as asked for, or else the source's."""


class Plan(msgspec.Struct, kw_only=True):
    minutes: float
    engine: str
    """What candidates are built as: the engine asked for, or ONNX if that cannot run here."""
    on_gpu: bool
    images: dict[str, int]
    """In each part."""
    parts: dict[str, str]
    """Where each part is stored, from ``--out``."""
    notes: list[str] = []
    """What the proof's reader must know about the parts."""
    unsure: float | None = None
    """The source's share of unsure answers, which each candidate sets anew."""
    view_seconds: float
    """For rendering one perturbed view, and running the baseline. Its estimate corrects it."""
    training: TrainingPlan | None
    recall: tuple[str, float] | None
    """The class and the share of ``--recall``."""
    near_share: float = USUAL_NEAR_SHARE
    """Of the images, which an estimate perturbs. The baseline's estimate corrects it."""


class Candidate(msgspec.Struct, frozen=True, kw_only=True):
    """A way to make a file: train, or take the user's source, and then export."""

    name: str
    run: str | None = None
    """The name of the training run that gives the weights."""
    train: Flags = {}
    export: Flags = {}
    needs_images: bool = False
    """Whether its export takes ``--calibration``."""
    seconds: float = 0.0
    """The time that it is expected to take, beyond a plain export and its measurement."""

    def plus(self, name: str, flags: Flags, **more: object) -> "Candidate":
        """Return a candidate with the same weights, and further export flags."""
        changes = {"name": f"{self.name}, {name}", "export": self.export | flags, "seconds": 0.0}
        return msgspec.structs.replace(self, **changes | more)


class Measurement(msgspec.Struct, frozen=True, kw_only=True):
    quality: QuickQuality
    time: float
    """Over the baseline's."""
    precision: str


class Trial(msgspec.Struct, kw_only=True):
    candidate: Candidate
    measured: Measurement | None = None
    failure: str | None = None
    warnings: list[str] = []


class State(msgspec.Struct, kw_only=True):
    format: str = "wcnn-tuning-state"
    format_version: int = 2
    settings: dict[str, str]
    """What must be the same for a command to go on with this search."""
    contents: dict[str, str]
    """Digests of the images, the class list and the weights, which must be the same too."""
    plan: Plan
    seconds: float = 0.0
    trials: list[Trial] = []
    proven: str | None = None
    """The candidate that was chosen, and so measured on the last part."""
    proof_losses: list[str] = []
    proof_agreement: float | None = None


def hashed(settings: dict[str, str]) -> dict[str, str]:
    """Replace the values by their digests, since some are paths."""
    return {
        name: hashlib.sha256(ascii(text).encode()).hexdigest() for name, text in settings.items()
    }


def _migrate(stored: dict[str, Any]) -> None:
    """Version 1 laid its parts out as folders of links."""
    stored["settings"] = hashed(stored["settings"])
    stored["contents"] = {}
    stored["plan"]["parts"] = {name: f"parts/{name}" for name in stored["plan"]["images"]}
    for measured in filter(None, (trial["measured"] for trial in stored["trials"])):
        sample = measured["quality"]["_sample"]
        sample["is_sure"] = [False] * len(sample["answers"])


STATE = Format("wcnn-tuning-state", 2, State, migrate=_migrate)


def state_path(out: Path) -> Path:
    return out / "tuning.json"
