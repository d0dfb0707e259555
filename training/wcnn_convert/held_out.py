"""The before-and-after comparison, on pictures that no network learned from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from wcnn.datasets import Indices
from wcnn.images import load_image
from wcnn.nn.classifier import Classifier
from wcnn_runtime.intervals import Estimate, StreamingMeans, clear_sign, from_replicates, rate
from wcnn_runtime.metrics import flip_rates
from wcnn_runtime.report.tables import Table, interval
from wcnn_runtime.views import ViewPlan, shifted_windows, usual_max_shift

SOURCE, CONVERTED, CONTROL = "source", "converted", "control"


@torch.no_grad()
def answers_to(model: Classifier, path: Path) -> list[int]:
    """The class of each of the picture's windows, as in ``wcnn-bench --quick``."""
    preprocessing = model.card.preprocessing
    plan = ViewPlan(usual_max_shift(min(preprocessing.size)), ten_crop=False, quick=True)
    windows = torch.from_numpy(np.stack(shifted_windows(load_image(path), preprocessing, plan)))
    device = next(model.parameters()).device
    return model(windows.to(device, memory_format=torch.channels_last)).argmax(dim=1).tolist()


@dataclass(frozen=True)
class Difference:
    """One model's flip rate less another's, paired image by image."""

    estimate: Estimate
    sign: int

    def __str__(self) -> str:
        return f"flip rate {interval(self.estimate, '+.2f', 100, ' points ')}"


class Comparison:
    def __init__(self, answers: Mapping[str, list[list[int]]]) -> None:
        """``answers`` holds images × windows for each model."""
        classes: dict[str, Indices] = {name: np.array(rows) for name, rows in answers.items()}
        self._flips = {name: flip_rates(rows, 1) for name, rows in classes.items()}
        agreement = {
            f"{name} agrees": (rows == classes[SOURCE]).mean(axis=1)
            for name, rows in classes.items()
        }
        self._means = StreamingMeans(seed=0)
        self._means.add(self._flips | agreement)

    def difference(self, name: str, baseline: str) -> Difference:
        estimate = from_replicates(self._means[name] - self._means[baseline])
        differing = int((self._flips[name] != self._flips[baseline]).sum())
        return Difference(estimate, clear_sign(estimate, differing))

    def table(self) -> Table:
        rows = []
        for name in self._flips:
            cells = [
                interval(rate(self._means[name], self._means.count), ".2f", 100, " "),
                None,
                None,
            ]
            if name != SOURCE:
                cells[1] = interval(self.difference(name, SOURCE).estimate, "+.2f", 100, " ")
                cells[2] = interval(from_replicates(self._means[f"{name} agrees"]), ".1f", 100, " ")
            rows.append([name, *(cell or "–" for cell in cells)])
        headings = [
            "model",
            "flip rate\n%",
            "paired change\npoints",
            "agreement with\nthe source %",
        ]
        return Table("Held-out images", headings, rows)

    def verdicts(self, control_file: Path) -> list[str]:
        change = self.difference(CONVERTED, SOURCE)
        lines = [
            {
                -1: f"The converted network is steadier than the source: {change}.",
                0: f"Warning: these images do not show it to be better than the source: {change}.",
                1: f"Warning: it is less steady than the source: {change}. Keep the source.",
            }[change.sign]
        ]
        if CONTROL in self._flips:
            gap = self.difference(CONTROL, CONVERTED)
            doubt = "" if gap.sign else ", though not clearly"
            lines.append(
                f"The control wins{doubt}: {gap}. It has the stock architecture; to use it, "
                f"export {control_file}"
                if gap.estimate.value < 0
                else f"The control does not win{doubt and ', nor clearly lose'}: {gap}."
            )
        return [
            *lines,
            f"On {self._means.count} held-out images with whole-pixel diagonal shifts; brackets "
            "are 95% intervals. Accuracy needs labels: check it with wcnn-export and wcnn-bench.",
        ]
