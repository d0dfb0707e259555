"""What a search has planned and tried, as it is saved for going on."""

import hashlib
from itertools import chain
from pathlib import Path
from typing import Any

import msgspec

from wcnn.card import Preprocessing
from wcnn.io.versioned import Format
from wcnn.types import Size
from wcnn_runtime import QuickQuality
from wcnn_tune.options import Flags

NO_TIME = "not tried, for lack of time"
USUAL_NEAR_SHARE = 0.2


class TrainingPlan(msgspec.Struct, kw_only=True):
    """What a search knows of the images to train on."""

    size: Size
    """Of a typical one."""
    is_one_size: bool
    """Whether they look like one camera's frames."""
    balances: bool = True
    """Whether all classes weigh the same in training, as they do in the goal."""
    input_size: Size | None = None
    """If the user fixed it."""
    interface: Flags = {}
    """The depth and the frame: as asked for, or else the source's."""
    client: Preprocessing | None = None
    """The source's, which decides what a network that replaces it gets to see."""
    is_taught: bool = False
    """Whether training keeps to the source's answers."""
    has_labels: bool = True
    """If not, the source's answers stand for them."""
    int8_product_time: float = 0.25
    """On this CPU, a matrix product's time in INT8 ÷ fp32."""


class Design(msgspec.Struct, frozen=True, kw_only=True):
    """A network, and how it sees the images."""

    model: str
    size: Size
    blocks: int | None = None
    pool: str | None = None
    whole_frame: bool = False
    least_cost: float = 0.0
    """An estimate of its time in its fastest precision ÷ the stock network's."""
    is_source: bool = False
    """Whether it starts from the source's own weights."""

    @property
    def name(self) -> str:
        parts = ["{} at {}×{}".format("your network" if self.is_source else self.model, *self.size)]
        parts += [f"{self.blocks} blocks"] if self.blocks else []
        parts += [f"{self.pool} pooling"] if self.pool else []
        return ", ".join(parts + ["whole frames"] * self.whole_frame)

    @property
    def flags(self) -> Flags:
        flags = {"model": self.model, "image_size": self.size, "blocks": self.blocks}
        flags |= {"pool": self.pool, "augment": "none" if self.whole_frame else "gentle"}
        return {name: value for name, value in flags.items() if value}


class Ranked(msgspec.Struct, frozen=True):
    design: Design
    score: float
    """A probe's stable accuracy in two views, by cross-validation."""
    error: float = 0.0
    """Its standard error."""
    view_seconds: float = 0.0
    """What the ranking took, for each view."""


class Plan(msgspec.Struct, kw_only=True):
    minutes: float
    engine: str
    """What candidates are built as: the engine asked for, or ONNX if that cannot run here."""
    on_gpu: bool
    classes: int = 1
    new_classes: tuple[str, ...] = ()
    """Those of the images that the source lacks."""
    source_is_locked: bool = False
    enough_pixels: Size | None = None
    """A smaller input for the source, which still holds all the detail of the images."""
    images: dict[str, int]
    """In each part."""
    parts: dict[str, str]
    """Where each part is stored, from ``--out``."""
    notes: list[str] = []
    """What the proof's reader must know about the parts."""
    unsure: float | None = None
    """The source's share of unsure answers, which each candidate sets anew."""
    unknown: float | None = None
    """The ``--unknown`` of each export."""
    mix: dict[str, int] = {}
    """Each class's images in all the data, of which the proof may be an even sample."""
    view_seconds: float
    """For rendering one perturbed view, and running the baseline. Its estimate corrects it."""
    training: TrainingPlan | None
    recall: tuple[str, float] | None
    """The class and the share of ``--recall``."""
    limits: Flags = {}
    """The flags that limit the time for an image."""
    stock_ms: float = 0.0
    """The time of a stock fp32 ResNet-18 at 224 px, if networks are trained."""
    near_share: float = USUAL_NEAR_SHARE
    """Of the images, which an estimate perturbs. The baseline's estimate corrects it."""


class Candidate(msgspec.Struct, frozen=True, kw_only=True):
    """A way to make a file: train, or take the user's source, and then export."""

    name: str
    run: str | None = None
    """The name of the training run that gives the weights."""
    design: Design | None = None
    train: Flags = {}
    starts_from: "Candidate | None" = None
    """The one whose weights it trains further."""
    taught_by: "Candidate | None" = None
    images: str = "train"
    """What it learns from: that split, a ``sample`` of it, or ``all`` but the proof's."""
    refits: str | None = None
    """The candidate that it repeats on more images, and whose measurement stands for its own."""
    export: Flags = {}
    needs_images: bool = False
    """Whether its export takes ``--calibration``."""
    seconds: float = 0.0
    """The time that it is expected to take, beyond a plain export and its measurement."""

    @property
    def recipe(self) -> str:
        return self.train.get("recipe", "fast")

    def trainings(self) -> list["Candidate"]:
        """List those whose training its weights need, in order, with itself at the end."""
        earlier = (each.trainings() for each in (self.starts_from, self.taught_by) if each)
        return [*chain(*earlier), self] if self.run else []

    def plus(self, name: str, flags: Flags, **more: object) -> "Candidate":
        """Return a candidate with the same weights, and further export flags."""
        changes = {"name": f"{self.name}, {name}", "export": self.export | flags, "seconds": 0.0}
        return msgspec.structs.replace(self, **changes | more)


BASELINE = Candidate(name="baseline")
"""Where there is a source."""


class Measurement(msgspec.Struct, frozen=True, kw_only=True):
    quality: QuickQuality
    time: float
    """Over the baseline's."""
    precision: str
    view_seconds: float = 0.0
    """For rendering one perturbed view, and running it."""


class Trial(msgspec.Struct, kw_only=True):
    candidate: Candidate
    measured: Measurement | None = None
    failure: str | None = None
    warnings: list[str] = []
    seconds: float = 0.0
    """What its export and its measurement took."""

    @property
    def has_failed(self) -> bool:
        """Whether it was tried, and raised an error."""
        return self.failure not in (None, NO_TIME)


class LearningCurve(msgspec.Struct, frozen=True, kw_only=True):
    """A probe's mean recall, by cross-validation, against its number of labels."""

    design: Design
    recalls: dict[int, float]
    error: float
    """The standard error of the last step."""
    weakest: str
    """The class with the lowest recall."""
    weakest_recalls: dict[int, float]
    taken_for: str | None
    """The commonest wrong answer for that class."""


class State(msgspec.Struct, kw_only=True):
    format: str = "wcnn-tuning-state"
    format_version: int = 2
    settings: dict[str, str]
    """What must be the same for a command to go on with this search."""
    contents: dict[str, str]
    """Digests of the images, the class list and the weights, which must be the same too."""
    plan: Plan
    seconds: float = 0.0
    has_previewed: bool = False
    previewed: Candidate | None = None
    """The result so far, written before anything was measured."""
    trials: list[Trial] = []
    baseline_ms: float = 0.0
    ranking: list[Ranked] = []
    unranked: dict[str, str] = {}
    """Why a design could not be scored."""
    has_answers: bool = False
    recovered: str | None = None
    """The name of the source's own network, once looked for. Empty if training lacks it."""
    is_ranked: bool = False
    is_audited: bool = False
    curve: LearningCurve | None = None
    mirrors: bool = False
    """Whether left and right mean the same in these images."""
    earlier_proofs: int = 0
    proven: str | None = None
    """The candidate that was chosen, and so measured on the last part."""
    proof_losses: list[str] = []
    proof_agreement: float | None = None

    def is_previewed(self, candidate: Candidate) -> bool:
        return self.previewed is not None and self.previewed.name == candidate.name


def hashed(settings: dict[str, str]) -> dict[str, str]:
    """Replace the values by their digests, since some are paths."""
    return {
        name: hashlib.sha256(ascii(text).encode()).hexdigest() for name, text in settings.items()
    }


def _migrate(stored: dict[str, Any]) -> None:
    """Version 1 laid its parts out as folders of links, and trained every network at one size."""
    if max_time := stored["settings"].pop("--max-time", None):
        stored["plan"]["limits"] = {"max_time": float(max_time)}
    for candidate in (trial["candidate"] for trial in stored["trials"]):
        if candidate["run"]:
            candidate["train"]["image_size"] = stored["plan"]["training"]["size"]
    if training := stored["plan"]["training"]:  # a stopped training goes on as it began
        training["balances"] = training.pop("has_rare_class")
    stored["settings"] = hashed(stored["settings"])
    stored["contents"] = {}
    stored["plan"]["parts"] = {name: f"parts/{name}" for name in stored["plan"]["images"]}
    for measured in filter(None, (trial["measured"] for trial in stored["trials"])):
        sample = measured["quality"]["_sample"]
        sample["is_sure"] = [False] * len(sample["answers"])


STATE = Format("wcnn-tuning-state", 2, State, migrate=_migrate)


def state_path(out: Path) -> Path:
    return out / "tuning.json"
