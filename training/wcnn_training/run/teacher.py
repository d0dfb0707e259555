"""A strong pretrained network's features of each training image, computed once for a run."""

import hashlib
from pathlib import Path
from threading import Event

import msgspec
import numpy as np
import safetensors
import safetensors.torch
import torch
from msgspec.structs import replace
from torch import Tensor

from wcnn.card import Preprocessing
from wcnn.concurrency import prefetch_map
from wcnn.data.seen import file_digest
from wcnn.errors import BadImageError, StoppedError, WcnnError
from wcnn.io.versioned import Format
from wcnn.io.writing import write_atomic
from wcnn.nn.models import build_model, with_input_size
from wcnn.nn.network import FeatureTap, Network
from wcnn.nn.transfer import dead_leaves, transfer
from wcnn.pretrained.source import fingerprint, load_source
from wcnn.progress import progress
from wcnn_training.data.batches import BatchPlan, BatchReader
from wcnn_training.data.transforms import Normaliser
from wcnn_training.distributed import World
from wcnn_training.precision import MixedPrecision
from wcnn_training.run.folder import ELSEWHERE
from wcnn_training.run.job import Job

_KEY = "wcnn.teacher"
_LEAST_SIDE = 126  # 9 patches of DINOv2, below which its features are clearly worse
_BATCH_PIXELS = 2**18


class TeacherInfo(msgspec.Struct, frozen=True, kw_only=True):
    format: str = "wcnn-teacher-features"
    format_version: int = 1
    teacher: str
    images_sha256: str
    """Of the images' contents in order, and of how they are read."""
    weights_sha256: str | None = None
    """Of a teacher on this disk, which may be replaced under its name."""


TEACHER_INFO = Format("wcnn-teacher-features", 1, TeacherInfo)


def teacher_features(
    job: Job, world: World, precision: MixedPrecision, stop: Event
) -> Tensor | None:
    """Return images × features in float16, with a mean of 0 and a mean square of 1."""
    name = job.state.settings.teacher
    if name == "none":
        return None
    inputs = job.train.preprocessing
    digest = hashlib.sha256(msgspec.json.encode([inputs.size, inputs.whole_frame, inputs.depth]))
    for path in job.train.images.paths():
        digest.update(file_digest(path) or b"")
    weights = fingerprint(name) if Path(name).exists() else None
    info = TeacherInfo(teacher=name, images_sha256=digest.hexdigest(), weights_sha256=weights)
    features = _stored(job, info)
    if world.all_reduce([features is None])[0]:
        with world.propagate_errors():
            teacher = _load(name, inputs).to(world.device)
        features = _compute(teacher, job.train, world, precision, stop)
        with world.propagate_errors():
            if world.is_main:
                metadata = {_KEY: TEACHER_INFO.encode(info, job.folder.teacher)}
                data = safetensors.torch.save({"features": features}, metadata)
                write_atomic(job.folder.teacher, data)
    return features


def _stored(job: Job, wanted: TeacherInfo) -> Tensor | None:
    """Read the run's features, unless they are missing, damaged, or of other images."""
    try:
        with safetensors.safe_open(job.folder.teacher, framework="pt") as file:
            info = TEACHER_INFO.decode((file.metadata() or {})[_KEY], job.folder.teacher)
            features = file.get_tensor("features")
    except (OSError, KeyError, safetensors.SafetensorError):
        return None
    if (info.teacher, info.images_sha256) != (wanted.teacher, wanted.images_sha256):
        return None
    if len({info.weights_sha256, wanted.weights_sha256} - {None}) > 1:
        raise WcnnError(f"{wanted.teacher}: has changed since it taught this run; {ELSEWHERE}")
    return features


@torch.random.fork_rng(devices=[])
def _load(name: str, student: Preprocessing) -> Network:
    """Load the teacher, for pictures of the student's shape and at least its size."""
    try:
        source = load_source(name).model
        patch = getattr(getattr(getattr(source, "net", None), "patch_embed", None), "patch_size", 1)
        scale = max(1, _LEAST_SIDE / min(student.size))
        rows, cols = (np.ceil(scale * np.divide(student.size, patch) - 1e-6) * patch).astype(int)
        size = int(rows), int(cols)
        teacher = build_model(with_input_size(source.spec, size)).eval()
        transfer(source, teacher, dead_leaves)
        teacher.check_input_size(size)
    except WcnnError as error:
        raise WcnnError(f"the teacher: {error}. --teacher none trains without one") from error
    inputs = replace(source.card.preprocessing, size=size, crop_fraction=1, depth=student.depth)
    inputs = replace(inputs, whole_frame=student.whole_frame)
    teacher.card = replace(teacher.card, preprocessing=inputs)
    return teacher


@torch.no_grad()
def _compute(
    teacher: Network, train: BatchReader, world: World, precision: MixedPrecision, stop: Event
) -> Tensor:
    """Run the teacher on each whole, clean picture. The processes share the work."""
    inputs = teacher.card.preprocessing
    reader = BatchReader(train.images, train.targets, inputs)
    normalise = Normaliser(inputs, world.device)
    tap = FeatureTap(teacher)
    own = BatchPlan.unaugmented(np.arange(world.rank, len(train.images), world.size))
    plans = own.split(max(1, _BATCH_PIXELS // (inputs.size[0] * inputs.size[1])))
    features = torch.zeros(len(train.images), tap.width)
    with (
        world.propagate_errors(),
        progress("Asking the teacher", len(own.indices), show=world.is_main) as advance,
    ):
        for batch in prefetch_map(reader.__getitem__, plans):
            if isinstance(batch, BadImageError):
                raise batch
            if stop.is_set():
                raise StoppedError("stopped on a signal before training; run the command again")
            with precision.autocast():
                teacher(normalise(batch.pixels))
            features[batch.indices] = tap.take().cpu()
            advance(len(batch.indices))
    world.sum_in_place(features)
    features -= features.mean(dim=0)
    return features.div_(features.square().mean().sqrt().clamp_min(1e-12)).half()
