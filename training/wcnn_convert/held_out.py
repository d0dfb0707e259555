"""The before-and-after comparison, on pictures that no network learned from."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch

from wcnn.data.datasets import Indices
from wcnn.data.images import load_image
from wcnn.nn.network import Network
from wcnn_runtime.intervals import Estimate, StreamingMeans, clear_sign, from_replicates, rate
from wcnn_runtime.quality.metrics import flip_rates
from wcnn_runtime.quality.views import ViewPlan, shifted_windows, usual_max_shift
from wcnn_runtime.report.tables import Table, interval
from wcnn_runtime.results import Verdict, steadiness_verdict

SOURCE, CONVERTED, CONTROL = "source", "converted", "control"


@torch.no_grad()
def answers_to(model: Network, path: Path) -> list[int]:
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

    def verdict(self) -> Verdict:
        return steadiness_verdict(self.difference(CONVERTED, SOURCE).sign)

    def strays(self, name: str) -> bool:
        """Whether a model clearly changes more of the source's answers than a shift does."""
        return from_replicates(1 - self._means[f"{name} agrees"] - self._means[SOURCE]).low > 0

    def conclusions(self, control_file: Path) -> list[str]:
        change = self.difference(CONVERTED, SOURCE)
        lines = [
            {
                "steadier": f"The converted network is steadier than the source: {change}.",
                "cannot tell": f"Warning: these images do not show it to be better: {change}.",
                "less steady": f"Warning: it is less steady: {change}. Keep the source.",
            }[self.verdict()]
        ]
        lines += [
            f"Warning: the {name} network changes more of the source's answers than a shift "
            "does, so it has probably lost accuracy; give it more minutes and images."
            for name in self._flips
            if self.strays(name)
        ]
        if CONTROL in self._flips:
            lines.append(self._on_the_control(control_file))
        return [
            *lines,
            f"On {self._means.count} held-out images with whole-pixel diagonal shifts; brackets "
            "are 95% intervals. Accuracy needs labels: check it with wcnn-export and wcnn-bench.",
        ]

    def _on_the_control(self, file: Path) -> str:
        gap = self.difference(CONTROL, CONVERTED)
        if gap.estimate.value >= 0:
            return f"The control does not win{'' if gap.sign else ', nor clearly lose'}: {gap}."
        wins = f"The control wins{'' if gap.sign else ', though not clearly'}: {gap}."
        if self.difference(CONTROL, SOURCE).estimate.value >= 0:
            return f"{wins} But it is no steadier than the source."
        return f"{wins} It has the stock architecture; to use it, export {file}"
