"""A conversion's phases, its time budget, and the state that it saves to resume."""

import copy
import hashlib
import math
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count
from pathlib import Path
from threading import Event

import msgspec
import torch
from torch import Tensor

from wcnn.card import ConversionInfo
from wcnn.concurrency import catch_stop_signals
from wcnn.data.folders import canonical
from wcnn.data.images import decoding_fault
from wcnn.data.seen import hash_files, record_seen
from wcnn.errors import BadImageError, WcnnError, warn
from wcnn.io.versioned import Format
from wcnn.nn.checkpoint import Checkpoint, write_checkpoint
from wcnn.nn.network import Network
from wcnn.options import checked
from wcnn.progress import log, progress
from wcnn_convert import distil, held_out
from wcnn_convert.held_out import CONTROL, CONVERTED, SOURCE, HeldOutScores
from wcnn_convert.options import ConvertedStem, ConvertOptions
from wcnn_runtime.results import Verdict
from wcnn_training.data.pipeline import open_loader
from wcnn_training.data.transforms import Normaliser
from wcnn_training.distributed import choose_device
from wcnn_training.precision import MixedPrecision
from wcnn_training.run.folder import ELSEWHERE, RunFolder, check_same_flags, given_flags

_PAIRS_PER_STEP = {"cpu": 4, "cuda": 32}
_SAMPLE_PAIRS = 32
_WARM_UP_STEPS = 10
_SAVE_EVERY_SECONDS = 120
_EVALUATION_SHARE = 0.3  # of the budget
_EVALUATION_SLACK = 1.15  # a student may take this much longer than the source took
_OVERHEAD_SECONDS = 15.0  # for writing the files, and for Python's start and exit


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What ``convert`` returns: the paths of its checkpoints, and whether it helped.

    Example:
        >>> Outcome(checkpoint="run/model.safetensors").verdict
        'cannot tell'
    """

    checkpoint: Path
    control: Path | None = None
    verdict: Verdict = "cannot tell"
    """Of the converted network against the source, on held-out images."""
    strays: bool = False
    """Whether it changes more of the source's answers than a shift does."""


def convert(options: ConvertOptions) -> Outcome:
    """Make a pretrained ResNet steadier within a time budget, or with ``minutes=0`` import it.

    Raises:
        WcnnError: If the source is no standard ResNet, the images or the minutes are too few,
            ``out`` holds another run, or a signal stops it. ``resume=True`` then goes on.

    Example:
        >>> torch.save(wcnn.create_model("resnet18", 3).state_dict(), "net.pth")
        >>> outcome = convert(ConvertOptions(source="net.pth", out="imported", minutes=0))
        >>> wcnn.load(outcome.checkpoint).spec.name
        'resnet18'
    """
    return run_conversion(checked("options", options, ConvertOptions))[0]


def run_conversion(options: ConvertOptions) -> tuple[Outcome, HeldOutScores | None]:
    folder = ConversionFolder(options.out)
    if options.resume:
        folder.read_last()
    else:
        folder.check_unused()
    if options.minutes == 0:
        return Outcome(checkpoint=_import_unchanged(options, folder)), None
    run = _Conversion(options, folder)
    with folder.locked(), catch_stop_signals() as run.stop:
        run.run()
    scores = HeldOutScores(run.state.answers)
    control = folder.control if run.state.settings.control else None
    outcome = Outcome(
        checkpoint=folder.best,
        control=control,
        verdict=scores.verdict(),
        strays=scores.strays(CONVERTED),
    )
    return outcome, scores


class ConversionSettings(msgspec.Struct, frozen=True, kw_only=True):
    minutes: float = 30.0
    control: bool = False
    stem: ConvertedStem = "cnn"
    seed: int = 0


class ConversionState(msgspec.Struct, kw_only=True):
    format: str = "wcnn-conversion-state"
    format_version: int = 1
    settings: ConversionSettings
    device: str  # the batch size and the timings hold for this kind of device alone
    source_fingerprint: str
    images_fingerprint: str
    contents: list[bytes] = []
    seconds: float = 0.0  # spent of the budget, resumed runs included
    learning_window: tuple[float, float] = (0, 0)  # when distillation starts and ends, in seconds
    steps: int = 0
    held_out: list[int] = []  # the indices of the held-out images that the source was evaluated on
    answers: dict[str, list[list[int]]] = {}  # each model's classes for each shift of those images
    skipped: set[str] = set()


class ConversionFolder(RunFolder[ConversionState]):
    command = "wcnn-convert"
    key = "wcnn.conversion"
    format = Format("wcnn-conversion-state", 1, ConversionState)


def _import_unchanged(options: ConvertOptions, folder: ConversionFolder) -> Path:
    if options.control or options.stem == "cwcnn" or options.resume:
        raise WcnnError("--minutes 0 changes nothing, so drop --control, --stem and --resume")
    source = distil.load_resnet(options)
    with folder.locked():
        folder.check_unused()
        write_checkpoint(folder.best, source.card, source.state_dict())
    log.info(f"Imported {source.spec.name} unchanged: {folder.best}")
    return folder.best


def _fingerprint(source: Network) -> str:
    """Hash the weights and named fields of the card, so that a longer card changes nothing."""
    inputs = source.card.preprocessing
    described = [source.card.classes, inputs.size, inputs.crop_fraction, inputs.mean, inputs.std]
    digest = hashlib.sha256(msgspec.json.encode(described))
    for tensor in source.parameters():
        digest.update(tensor.detach().cpu().numpy().tobytes())
    return digest.hexdigest()


class _Conversion:
    def __init__(self, options: ConvertOptions, folder: ConversionFolder) -> None:
        self.started = time.monotonic()
        self.saved_at = 0.0
        self.options = options
        self.folder = folder
        self.stop = Event()
        self.device = choose_device(options.device)
        self.precision = MixedPrecision(self.device, options.precision)
        if options.images is None:
            raise WcnnError("give --images DIR to learn from, or --minutes 0 to import unchanged")
        self.images = held_out.find_images(Path(options.images))
        self.source = distil.load_resnet(options)
        self.normalise = Normaliser(self.source.card.preprocessing, self.device)
        self.loss = torch.zeros(())  # summed on the device, and read at each save
        self.students: dict[str, distil.Student] = {}
        self.state = ConversionState(
            settings=ConversionSettings(**given_flags(options, ConversionSettings)),
            device=self.device.type,
            source_fingerprint=_fingerprint(self.source),
            images_fingerprint=self.images.fingerprint,
        )

    def run(self) -> None:
        """Evaluate the source, distil, write the students, and evaluate them."""
        last = self._resume() if self.options.resume else None
        if last is None:
            self.folder.check_unused()  # again, now that it is locked
        paths = self.images.train + self.images.held_out
        depth = self.source.card.preprocessing.depth
        damaged = {path for path in paths if decoding_fault(path, depth)}
        self.state.contents = self.folder.check_same_contents(self.state.contents, paths, damaged)
        self._create_students(last)
        state = self.state
        log.info(
            f"Converting {self.source.card.source} to {self.students[CONVERTED].model.spec.name} "
            f"on {self.device.type} in {state.settings.minutes:g} minutes, "
            f"from {len(self.images.train)} images in {self.images.folder}."
            + (f" Resuming after {state.steps} steps." if last else "")
        )
        if last is None:
            state.learning_window = self._evaluate_source()
        try:
            # Once a student's evaluation has begun, distillation is over.
            if is_distilling := CONVERTED not in state.answers:
                self._distil(*state.learning_window)
            self._write_students(overwrite=is_distilling)
            self._evaluate_students()
        except BadImageError:
            self._save()
            raise
        self._save()
        skipped = f", and skipped {len(state.skipped)} damaged images" if state.skipped else ""
        log.info(f"Took {state.steps} steps in {state.seconds / 60:.1f} minutes{skipped}.")

    def _resume(self) -> Checkpoint:
        """Take up the stored state, if it has the same flags, source and images."""
        last, stored = self.folder.read_last()
        given = given_flags(self.options, ConversionSettings)
        if CONVERTED not in stored.answers:
            given["device"] = self.device.type
        settings = msgspec.structs.asdict(stored.settings)
        check_same_flags(self.folder.path, given, **settings, device=stored.device)
        if stored.source_fingerprint != self.state.source_fingerprint:
            source = self.options.source
            raise WcnnError(
                f"{self.folder.path}: was started from other weights, class names or preprocessing "
                f"than {source} now has; give the first command's flags, or {ELSEWHERE}"
            )
        found = self.images.fingerprint
        self.folder.check_same_images(stored.images_fingerprint, found, self.options.images)
        self.state = stored
        self.started -= stored.seconds
        self.saved_at = self._now()
        return last

    def _create_students(self, last: Checkpoint | None) -> None:
        def sample() -> Tensor:
            return self._views(self._reader(_SAMPLE_PAIRS)[0]).cpu()

        stem = self.state.settings.stem
        models = {CONVERTED: distil.convert_architecture(self.source, stem, sample)}
        if self.state.settings.control:
            models[CONTROL] = copy.deepcopy(self.source)
        seen = record_seen([hash_files(self.images.train)], self.source.card.seen)
        for model in models.values():
            model.card = msgspec.structs.replace(model.card, seen=seen)
        for model in (self.source, *models.values()):
            model.to(self.device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        for name, model in models.items():
            # Made before any weights are restored: its learning rates derive from the first ones.
            self.students[name] = distil.Student(name, model, stem, self.precision)
            if last is not None:
                self.students[name].restore(last)

    def _evaluate_source(self) -> tuple[float, float]:
        """Evaluate the source, and return the window of time that is left for distillation."""
        state = self.state
        budget = 60 * state.settings.minutes
        allowed = _EVALUATION_SHARE * budget / (1 + len(self.students))
        began = self._now()
        state.answers[SOURCE] = []
        for index in self._track("Measuring the source", range(len(self.images.held_out))):
            if len(state.held_out) >= held_out.MIN_EVALUATED and self._now() - began > allowed:
                break
            if classes := self._predict(self.source, index):
                state.answers[SOURCE].append(classes)
                state.held_out.append(index)
        self.images.check_readable(state.held_out)
        now = self._now()
        reserve = _EVALUATION_SLACK * (now - began) * len(self.students) + _OVERHEAD_SECONDS
        if now + reserve >= budget:
            raise WcnnError(
                f"--minutes {state.settings.minutes:g} leaves no time to learn on this machine; "
                f"give at least {math.ceil((now + reserve) / 30)}"
            )
        return now, budget - reserve

    def _distil(self, start: float, end: float) -> None:
        """Train until ``end``. All students see the same batches, so the control is a fair one."""
        shown = round(min(self._now(), end) - start)
        reader = self._reader(_PAIRS_PER_STEP[self.device.type])
        with (
            open_loader(reader, self.device, self.options.workers) as load,
            progress("Learning", round(end - start), done=shown) as advance,
        ):
            batches = load(count(1 + self.state.steps))
            while (now := self._now()) < end:
                advance(round(now - start) - shown)
                shown = round(now - start)
                views = self._views(next(batches))
                with torch.no_grad():
                    teacher = distil.Activations.of(self.source, views, self.precision)
                warm_up = min(1, (self.state.steps + 1) / _WARM_UP_STEPS)
                lr_scale = warm_up * (end - now) / (end - start)
                for student in self.students.values():
                    self.loss = self.loss + student.step(views, teacher, lr_scale)
                self.state.steps += 1
                self._save_or_stop()

    def _write_students(self, *, overwrite: bool) -> None:
        """Write the checkpoints. A finished run's files stay: the user may have changed them."""
        seed = self.state.settings.seed
        info = ConversionInfo(seed=seed, steps=self.state.steps, images=len(self.images.train))
        self._finite_tensors()
        for name, student in self.students.items():
            path = self.folder.best if name == CONVERTED else self.folder.control
            if overwrite or not path.exists():
                card = msgspec.structs.replace(student.model.card, conversion=info)
                write_checkpoint(path, card, student.model.state_dict())
                log.info(f"Wrote {path}")

    def _evaluate_students(self) -> None:
        for name, student in self.students.items():
            rows = self.state.answers.setdefault(name, [])
            for index in self._track(f"Measuring the {name}", self.state.held_out[len(rows) :]):
                if classes := self._predict(student.model, index):
                    rows.append(classes)
                else:  # damaged since the source was evaluated, so drop it for every model
                    row = len(rows)
                    del self.state.held_out[row]
                    for answers in self.state.answers.values():
                        del answers[row : row + 1]

    def _predict(self, model: Network, index: int) -> list[int] | None:
        """Return the classes for a held-out image's shifts, or None if it is skipped."""
        path = self.images.held_out[index]
        try:
            return held_out.predict_shifts(model, path)
        except BadImageError as error:
            self._skip_bad_image(path, str(error))
            return None

    def _reader(self, pairs: int) -> distil.PairReader:
        preprocessing = self.source.card.preprocessing
        return distil.PairReader(self.images.train, preprocessing, pairs, self.state.settings.seed)

    def _views(self, batch: distil.Pairs | BadImageError) -> Tensor:
        if isinstance(batch, BadImageError):
            raise batch
        for path, message in batch.damaged.items():
            self._skip_bad_image(path, message)
        return self.normalise(batch.views)

    def _skip_bad_image(self, path: Path, message: str) -> None:
        if not self.options.skip_bad:
            raise BadImageError(f"{message}, or give --skip-bad")
        if (name := canonical(str(path))) not in self.state.skipped:
            self.state.skipped.add(name)
            warn(f"Skipped {message}")

    def _now(self) -> float:
        """Return the seconds spent of the budget."""
        return time.monotonic() - self.started

    def _track(self, description: str, indices: Sequence[int]) -> Iterator[int]:
        with progress(description, len(indices)) as advance:
            for index in indices:
                self._save_or_stop()
                yield index
                advance(1)

    def _save_or_stop(self) -> None:
        if self.state.learning_window == (0, 0):  # nothing is worth saving yet
            if self.stop.is_set():
                raise WcnnError("stopped on a signal before learning began; run the command again")
        elif self.stop.is_set():
            self._save()
            raise self.folder.stopped()
        elif self._now() - self.saved_at >= _SAVE_EVERY_SECONDS:
            self._save()

    def _save(self) -> None:
        tensors = self._finite_tensors()
        self.state.seconds = self.saved_at = self._now()
        self.folder.write_last(self.students[CONVERTED].model.card, tensors, self.state)

    def _finite_tensors(self) -> dict[str, Tensor]:
        tensors = {k: v for each in self.students.values() for k, v in each.tensors().items()}
        if not all(tensor.isfinite().all() for tensor in (self.loss, *tensors.values())):
            raise WcnnError(
                f"the loss or the weights are not finite after {self.state.steps} steps, so they "
                "were not saved; check the source's --mean and --std"
            )
        return tensors
