"""Making a candidate's file, and the plain commands that would make the same."""

import gc
import re
import shlex
import shutil
import sys
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from wcnn.data.datasets import LabelledImages
from wcnn.data.roots import DataRoot
from wcnn.data.selections import relative_path, write_selection
from wcnn.errors import WcnnError
from wcnn.io.writing import atomic_path
from wcnn.options import flag_name
from wcnn.progress import log
from wcnn.types import Device, StrPath
from wcnn_export import ExportOptions, export_model
from wcnn_runtime import Engine, Results, benchmark, open_engine
from wcnn_tune.budget import probe_images
from wcnn_tune.options import Flags, TuneOptions
from wcnn_tune.state import BASELINE, Candidate, Plan

# Half of an update's regressions are old images that a new class takes in a near tie.
_NEW_CLASS_MARGIN = 1.0
_SIZES = ("image_size", "input_size", "frame")
_PATHS = ("data", "out", "init", "calibration", "labels", "timing_cache", "unlabelled", "like")


@dataclass(frozen=True)
class Builder:
    """The files under ``--out``."""

    options: TuneOptions
    plan: Plan

    @property
    def out(self) -> Path:
        return Path(self.options.out)

    def part(self, name: str) -> Path:
        return self.out / self.plan.parts[name]

    def taught(self, name: str) -> Path:
        """Return the selection of some images with the source's answers."""
        return self.out / "parts" / f"{name}-answered.json"

    @property
    def audited(self) -> Path:
        """The selection of the images whose labels were checked, with a probe's answers."""
        return self.out / "parts" / "audited.json"

    def learnable(self) -> LabelledImages:
        """List the images to train on and to choose on."""
        train, choose = (DataRoot(self.part(name)) for name in ("train", "choose"))
        return _joined(train.to_learn_from(labelled=True), choose.to_learn_from(labelled=True))

    @property
    def _is_taught(self) -> bool:
        return bool(self.plan.training and self.plan.training.is_taught)

    def _labelled(self, name: str) -> Path:
        return self.taught(name) if self._is_taught else self.part(name)

    def images(self, name: str) -> LabelledImages:
        return DataRoot(self._labelled(name)).to_learn_from(labelled=True)

    def _training_data(self, name: str) -> Path:
        """Return the selection that ``Candidate.images`` names. It is written when first used."""
        sampled = probe_images(self.plan.classes)
        if name == "train" or (name == "sample" and self.plan.images["train"] <= sampled):
            return self._labelled("train")
        path = self.out / "parts" / f"{name}.json"
        if path.exists():
            return path
        if name == "sample":
            write_selection(self.images("train").balanced_sample(sampled, self.options.seed), path)
        else:
            write_selection(self.learnable(), path)
        return path

    def file(self, candidate: Candidate) -> Path:
        return self.out / "candidates" / (_slug(candidate.name) + _suffix(self.plan.engine))

    @property
    def baseline(self) -> Path:
        return self.file(BASELINE)

    @property
    def recovered(self) -> Path:
        """The source's own network, as a checkpoint."""
        return self.out / "candidates" / "source.safetensors"

    def result(self, engine: str) -> Path:
        return self.out / f"model{_suffix(engine)}"

    def checkpoint(self, candidate: Candidate) -> Path:
        return _checkpoint(candidate, self.out / "candidates")

    def train(self, candidate: Candidate) -> None:
        """Train the candidate's weights, or finish that."""
        from wcnn_training import TrainOptions, train  # only here is torch needed

        resume = self.checkpoint(candidate).with_name("last.safetensors").exists()
        flags = self._train_flags(candidate, self.out / "candidates")
        train(TrainOptions(**flags, resume=resume))

    def export(self, candidate: Candidate, out: Path, engine: str) -> str:
        """Export a candidate, and return its precision."""
        source, flags = self._export_call(candidate, engine, self.baseline)
        free_torch_memory()
        info = export_model(source, out, ExportOptions(**flags)).export
        return info.precision if info else "fp32"

    def benchmark(self, files: list[Path], **more: Any) -> Results:
        """Measure files side by side, as they will serve."""
        # The bench replays engines as CUDA graphs by itself.
        is_onnx_on_gpu = self.plan.on_gpu and self.plan.engine == "onnx"
        cuda_graphs = is_onnx_on_gpu and all(map(self._takes_cuda_graphs, files))
        return benchmark(files, self.options.bench(cuda_graphs=cuda_graphs, **more))

    def _takes_cuda_graphs(self, file: Path) -> bool:
        with open_as_served(file, self.options.device) as engine:
            if not engine.info.cuda_graphs:
                log.info(f"Timing without CUDA graphs, which ONNX Runtime refuses for {file.name}.")
            return engine.info.cuda_graphs

    def publish(self, candidate: Candidate) -> None:
        """Copy a candidate to the result, with an engine's card and its list of seen images."""
        with ExitStack() as staged:  # all are whole before any is replaced
            for ending in ("", ".json", ".seen.json"):
                if (file := Path(f"{self.file(candidate)}{ending}")).exists():
                    result = f"{self.result(self.plan.engine)}{ending}"
                    shutil.copyfile(file, staged.enter_context(atomic_path(result)))

    def commands(self, candidate: Candidate) -> list[str]:
        """Return the commands that rebuild a candidate, from the folder that holds ``--out``."""
        engine = self.options.engine
        rebuilt = self.out / "rebuilt"
        runs = {each.run: self._train_flags(each, rebuilt) for each in candidate.trainings()}
        lines = [["wcnn-train", *self._words(flags)] for flags in runs.values()]
        like = rebuilt / f"baseline{_suffix(engine)}"
        exports = [(BASELINE, like)] * self._needs_like(candidate)
        for each, out in [*exports, (candidate, rebuilt / self.result(engine).name)]:
            source, flags = self._export_call(each, engine, like)
            source = _checkpoint(each, rebuilt) if each.run else source
            is_hub_name = not (each.run or Path(source).exists())
            named = str(source) if is_hub_name else self._relative(source)
            lines.append(["wcnn-export", named, *self._words(flags | {"out": out})])
        return list(map(shlex.join, lines))

    def without_paths(self, text: str) -> str:
        """Cut the folders that the user named out of a message, for a page that gets shared."""
        options = self.options
        named = (
            options.out,
            options.data,
            options.source,
            options.labels,
            options.label_file,
            options.unlabelled,
        )
        paths = {
            each for name in filter(None, named) for each in (Path(name), Path(name).resolve())
        }
        for path in sorted(filter(Path.is_absolute, paths), key=lambda each: -len(str(each))):
            text = text.replace(str(path), path.name)
        return text

    def _relative(self, path: StrPath) -> str:
        relative = relative_path(Path(path), self.out.resolve().parent)
        return f"./{relative}" if relative.startswith("-") else relative

    def _words(self, flags: Flags) -> list[str]:
        words = []
        for name, value in flags.items():
            words.append(flag_name(f"no_{name}" if value is False else name))
            if name in _PATHS or isinstance(value, Path):
                words.append(self._relative(value))
            elif isinstance(value, tuple | list):
                words.append(("x" if name in _SIZES else ",").join(map(str, value)))
            elif not isinstance(value, bool):
                words.append(str(value))
        return words

    def shared_train_flags(self) -> Flags:
        training = self.plan.training
        assert training is not None
        flags: Flags = {"pretrained": True}
        if training.balances or not training.has_labels:  # then the source's own shares must stay
            flags["balance"] = training.balances
        if depth := training.interface.get("depth"):
            flags["depth"] = depth
        return flags | self.options.flags("seed", "device")

    def _train_flags(self, candidate: Candidate, runs: Path) -> Flags:
        flags = candidate.train | self.shared_train_flags()
        start = candidate.starts_from
        if start or (candidate.design and candidate.design.is_source):
            flags = {name: flags[name] for name in flags if name not in ("pretrained", "model")}
            flags["init"] = _checkpoint(start, runs) if start else self.recovered
        if candidate.taught_by:
            flags["teacher"] = _checkpoint(candidate.taught_by, runs)
        if flags.get("recipe") == "steady":
            flags |= self.options.flags("unlabelled", "skip_bad")
            if self._is_taught and "unlabelled" in flags:
                flags["unlabelled"] = self.taught("unlabelled")
        data = self._training_data(candidate.images)
        return flags | {"data": data, "out": _checkpoint(candidate, runs).parent}

    def _needs_like(self, candidate: Candidate) -> bool:
        """Whether its export would by itself not suit the source's client."""
        is_resized = not {"phase_lock", "input_size"}.isdisjoint(candidate.export)
        return bool(self.options.source and (candidate.run or is_resized))

    def _export_call(self, candidate: Candidate, engine: str, like: Path) -> tuple[StrPath, Flags]:
        options = self.options
        flags = candidate.export | options.flags("frame", "recall", "device")
        if candidate.run and self.plan.new_classes:
            flags["new_class_margin"] = _NEW_CLASS_MARGIN
        if "blend" in flags:
            flags["blend_with"] = self.recovered
        if self._needs_like(candidate):
            flags["like"] = like
        if engine != "onnx" or self.plan.on_gpu:  # a CPU's export is for single images as it is
            flags |= options.build_flags(engine, of_source=not candidate.run)
        if self.plan.unsure and (candidate.run or candidate.export or options.recall):
            flags["unsure"] = self.plan.unsure
        if self.plan.unknown is not None:
            flags["unknown"] = self.plan.unknown
        if candidate.needs_images or options.recall or "unsure" in flags or self.plan.unknown:
            flags["calibration"] = self.part("choose")
        if candidate.run and self.plan.training:
            return self.checkpoint(candidate), self.plan.training.interface | flags
        assert options.source is not None
        return options.source, options.source_flags() | flags


def open_as_served(file: Path, device: Device) -> Engine:
    """Open a file with CUDA graphs where it can have them."""
    try:
        return open_engine(file, device=device, cuda_graphs=True)
    except WcnnError:  # ONNX Runtime refuses them for control flow, or for work on the CPU
        return open_engine(file, device=device)


def free_torch_memory() -> None:
    """Give back the GPU memory that torch keeps after training, even after a failed one."""
    torch = sys.modules.get("torch")  # an ONNX source needs none
    if torch and torch.cuda.is_initialized():
        gc.collect()  # tensors in reference cycles still count as in use
        torch.cuda.empty_cache()


def _joined(first: LabelledImages, second: LabelledImages) -> LabelledImages:
    groups = (
        *first.group_ids().tolist(),
        *(second.group_ids() + first.group_ids().max() + 1).tolist(),
    )
    files, labels = first.files + second.files, first.labels + second.labels
    return LabelledImages(first.folder, files, labels, first.label_file, groups=groups)


def _checkpoint(candidate: Candidate, runs: Path) -> Path:
    return runs / _slug(candidate.run or "") / "model.safetensors"


def _slug(name: str) -> str:
    return re.sub(r"\W+", "-", name.lower())


def _suffix(engine: str) -> str:
    return ".onnx" if engine == "onnx" else ".engine"
