"""What a user would train without wcnn: timm and torch alone, with their usual settings."""

import time
from collections.abc import Callable
from itertools import chain, repeat
from pathlib import Path

import timm
import torch
from timm.data import create_transform
from torch import nn
from torch.nn import functional as F
from torch.utils.data import DataLoader
from torchvision.datasets import ImageFolder

import wcnn
from wcnn.nn.autocast import autocast, fastest_dtype
from wcnn_export import export_model

_CPU = torch.device("cpu")
_CROP = 0.875
_WARM_UP = 0.1


def fine_tune(images: Path, out: Path, seconds: float) -> None:
    """Train a plain ResNet-18 on a schedule that follows the clock."""
    start = time.monotonic()
    model, classes = plain_resnet(images, lambda _epochs: (time.monotonic() - start) / seconds)
    _export(model, out, classes, 224)


def plain_resnet(images: Path, share_done: Callable[[float], float]) -> tuple[nn.Module, list[str]]:
    """Fine-tune at 224 px with AdamW and a cosine schedule. ``share_done`` is of the epochs."""
    torch.manual_seed(0)
    data = ImageFolder(images, create_transform(224, is_training=True, scale=(0.35, 1)))
    model = timm.create_model("resnet18", pretrained=True, num_classes=len(data.classes))
    model = model.to(memory_format=torch.channels_last)
    optimiser = torch.optim.AdamW(model.parameters(), weight_decay=0.05)
    loader = DataLoader(data, 32, shuffle=True, drop_last=True)
    for step, (pictures, targets) in enumerate(chain.from_iterable(repeat(loader))):
        if (done := share_done(step / len(loader))) >= 1:
            break
        decay = (1 + torch.tensor(torch.pi * done).cos().item()) / 2
        optimiser.param_groups[0]["lr"] = 1e-3 * min(done / _WARM_UP, decay)
        with autocast(_CPU, fastest_dtype(_CPU)):
            loss = F.cross_entropy(model(pictures), targets, label_smoothing=0.1)
        loss.backward()
        optimiser.step()
        optimiser.zero_grad()
    return model.eval(), data.classes


def linear_probe(images: Path, out: Path, _seconds: float) -> None:
    """Fit a logistic regression to the class token of DINOv2-small at 112 px."""
    data = ImageFolder(images, create_transform(112, crop_pct=_CROP))
    body = timm.create_model("vit_small_patch14_dinov2", pretrained=True, img_size=112).eval()
    with torch.no_grad():
        features = torch.cat([body(pictures) for pictures, _ in DataLoader(data, 32)])
    targets = torch.tensor(data.targets)
    head = nn.Linear(features.shape[1], len(data.classes))
    optimiser = torch.optim.LBFGS(head.parameters(), max_iter=200, line_search_fn="strong_wolfe")

    def objective() -> torch.Tensor:
        optimiser.zero_grad()
        loss = F.cross_entropy(head(features), targets, reduction="sum")
        loss = loss + head.weight.square().sum() / 2  # scikit-learn's default
        loss.backward()
        return loss

    optimiser.step(objective)
    _export(nn.Sequential(body, head), out, data.classes, 112)


def _export(model: nn.Module, out: Path, classes: list[str], size: int) -> None:
    inputs = wcnn.Preprocessing(size=(size, size), crop_fraction=_CROP)
    export_model(model.eval(), out, classes=classes, preprocessing=inputs)


CONTROLS = {"timm": fine_tune, "probe": linear_probe}
