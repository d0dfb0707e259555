"""Holding images out of distillation, and comparing the networks' flip rates on them."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from wcnn.data.folders import canonical
from wcnn.data.roots import DataRoot
from wcnn.data.transforms import decode_for, normalise
from wcnn.errors import WcnnError, warn
from wcnn.nn.network import Network
from wcnn_runtime.metrics import intervals
from wcnn_runtime.metrics.intervals import Difference, PairedBootstrap, format_interval
from wcnn_runtime.metrics.perturbations import default_max_shift, diagonal_shift
from wcnn_runtime.metrics.rendering import ViewRenderer
from wcnn_runtime.metrics.views import flip_rates
from wcnn_runtime.results import STEADINESS, Verdict

SOURCE = "source"
CONVERTED = "converted"
CONTROL = "control"
MIN_EVALUATED = 10
_MIN_IMAGES = 70
_HELD_OUT_SHARE = 1 / 7
_MAX_HELD_OUT = 2000
_ENOUGH_TO_JUDGE = 300


@dataclass(frozen=True)
class UnlabelledImages:
    folder: Path
    train: list[Path]
    held_out: list[Path]
    fingerprint: str

    def check_readable(self, evaluated: list[int]) -> None:
        """Refuse a set that is mostly damaged, judging by the held-out indices that were read."""
        tried = evaluated[-1] + 1 if len(evaluated) >= MIN_EVALUATED else len(self.held_out)
        readable = len(evaluated) / tried * (len(self.train) + len(self.held_out))
        if readable < _MIN_IMAGES or 2 * len(evaluated) < tried:
            raise WcnnError(
                f"{self.folder}: only {len(evaluated)} of {tried} images tried can be read, "
                "which leaves too few; convert the others to JPEG or PNG, or remove them"
            )
        if len(evaluated) < _ENOUGH_TO_JUDGE:
            warn(
                f"Note: {len(evaluated)} held-out images can show only a large change. "
                "More images and more minutes give a firmer verdict."
            )


def find_images(folder: Path) -> UnlabelledImages:
    """List the images and hold some out: the same for every seed, so that runs can be compared."""
    images = DataRoot(folder).to_learn_from(labelled=False)
    folder = images.folder
    names = sorted(images.files)
    if len(names) < _MIN_IMAGES:
        raise WcnnError(
            f"{folder}: has {len(names)} images, and a conversion needs at least {_MIN_IMAGES}; "
            "add more, several hundred if you can"
        )
    shuffled = [folder / names[i] for i in np.random.default_rng(0).permutation(len(names))]
    count = min(_MAX_HELD_OUT, round(_HELD_OUT_SHARE * len(names)))
    digest = hashlib.sha256("\0".join(map(canonical, names)).encode()).hexdigest()
    return UnlabelledImages(folder, shuffled[count:], shuffled[:count], digest)


@torch.no_grad()
def predict_shifts(model: Network, path: Path) -> list[int]:
    """Return the predicted class for each shift of an image, as in ``wcnn-bench --quick``."""
    preprocessing = model.card.preprocessing
    image = decode_for(path, str(path), preprocessing)
    renderer = ViewRenderer(image, preprocessing, default_max_shift(min(preprocessing.size)))
    pixels = np.stack(diagonal_shift(renderer.max_shift).views(renderer))
    views = torch.from_numpy(normalise(pixels, preprocessing))
    device = next(model.parameters()).device
    return model(views.to(device, memory_format=torch.channels_last)).argmax(dim=1).tolist()


def _format_change(change: Difference) -> str:
    return f"flip rate {format_interval(change.estimate, '+.2f', 100, ' points ')}"


class HeldOutScores:
    def __init__(self, answers: Mapping[str, list[list[int]]]) -> None:
        """``answers`` holds each model's classes, images × shifts, with the source first."""
        self._bootstraps: dict[str, PairedBootstrap] = {}
        for name, rows in answers.items():
            agreement = np.equal(rows, answers[SOURCE]).mean(axis=1)
            statistics = {"flips": flip_rates(np.array(rows), 1), "agreement": agreement}
            self._bootstraps[name] = PairedBootstrap(seed=0)
            self._bootstraps[name].add(statistics, self._bootstraps.values())

    def difference(self, name: str, baseline: str) -> Difference:
        return self._bootstraps[name].difference("flips", self._bootstraps[baseline])

    def table(self) -> tuple[list[str], list[list[str]]]:
        """Return the headings, and a row for each model."""
        rows = []
        for name, bootstrap in self._bootstraps.items():
            flip_rate = format_interval(bootstrap.rate(bootstrap["flips"]), ".2f", 100, " ")
            change = agreement = None
            if name != SOURCE:
                change = format_interval(self.difference(name, SOURCE).estimate, "+.2f", 100, " ")
                estimate = intervals.from_replicates(bootstrap["agreement"])
                agreement = format_interval(estimate, ".1f", 100, " ")
            rows.append([name, *(cell or "–" for cell in (flip_rate, change, agreement))])
        headings = ["flip rate\n%", "paired change\npoints", "agreement with\nthe source %"]
        return ["model", *headings], rows

    def verdict(self) -> Verdict:
        return STEADINESS[self.difference(CONVERTED, SOURCE).sign]

    def strays(self, name: str) -> bool:
        """Return whether a model clearly changes more of the source's answers than a shift does."""
        changed = 1 - self._bootstraps[name]["agreement"]
        return intervals.from_replicates(changed - self._bootstraps[SOURCE]["flips"]).low > 0

    def conclusions(self, control_file: Path | None) -> list[str]:
        change = _format_change(self.difference(CONVERTED, SOURCE))
        verdicts = {
            "steadier": f"The converted network is steadier than the source: {change}.",
            "cannot tell": f"Warning: these images do not show it to be better: {change}.",
            "less steady": f"Warning: it is less steady: {change}. Keep the source.",
        }
        lines = [verdicts[self.verdict()]]
        lines += [
            f"Warning: the {name} network changes more of the source's answers than a shift "
            "does, so it has probably lost accuracy; give it more minutes and images."
            for name in self._bootstraps
            if self.strays(name)
        ]
        if CONTROL in self._bootstraps:
            lines.append(self._compare_control(control_file))
        images = self._bootstraps[SOURCE].count
        lines.append(
            f"On {images} held-out images with whole-pixel diagonal shifts; "
            "brackets are 95% intervals. Accuracy needs labels: check it with wcnn-bench."
        )
        return lines

    def _compare_control(self, file: Path | None) -> str:
        gap = self.difference(CONTROL, CONVERTED)
        change = _format_change(gap)
        if gap.estimate.value >= 0:
            return f"The control does not win{'' if gap.sign else ', nor clearly lose'}: {change}."
        wins = f"The control wins{'' if gap.sign else ', though not clearly'}: {change}."
        if self.difference(CONTROL, SOURCE).estimate.value >= 0:
            return f"{wins} But it is no steadier than the source."
        return f"{wins} It has the stock architecture; to use it, export {file}"
