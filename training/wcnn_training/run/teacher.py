"""A strong pretrained network's features of each training image, computed once for a run."""

import hashlib
from pathlib import Path

import msgspec
import numpy as np
import safetensors
import safetensors.torch
import torch
from msgspec.structs import replace
from torch import Tensor

from wcnn.card import Preprocessing
from wcnn.data.seen import file_digest
from wcnn.errors import WcnnError
from wcnn.io.versioned import Format
from wcnn.io.writing import write_atomic
from wcnn.nn.models import build_model, with_input_size
from wcnn.nn.network import Network
from wcnn.nn.transfer import dead_leaves, transfer
from wcnn.pretrained.source import fingerprint, load_source
from wcnn_training.features import FeatureReader
from wcnn_training.run.folder import ELSEWHERE
from wcnn_training.run.job import Job

_KEY = "wcnn.teacher"
_LEAST_SIDE = 126  # 9 patches of DINOv2, below which its features are clearly worse


class TeacherInfo(msgspec.Struct, frozen=True, kw_only=True):
    format: str = "wcnn-teacher-features"
    format_version: int = 1
    teacher: str
    images_sha256: str
    """Of the images' contents in order, and of how they are read."""
    weights_sha256: str | None = None
    """Of a teacher on this disk, which may be replaced under its name."""


TEACHER_INFO = Format("wcnn-teacher-features", 1, TeacherInfo)


def teacher_features(job: Job, read: FeatureReader) -> Tensor | None:
    """Return images × features in float16, with a mean of 0 and a mean square of 1."""
    name = job.state.settings.teacher
    if name == "none":
        return None
    world = read.world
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
        (features,) = read(
            teacher, job.train, np.arange(len(job.train.images)), "Asking the teacher"
        )
        features -= features.mean(dim=0)
        features = features.div_(features.square().mean().sqrt().clamp_min(1e-12)).half()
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
