"""Which of a first layer's channels cause the flips: move one half of them, and hold the other."""

from pathlib import Path

import click
import numpy as np
import torch
from PIL import Image
from torch import Tensor

import wcnn
from common import print_table
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.nn.network import TorchvisionNamed
from wcnn_training.data.transforms import Normaliser
from wcnn_training.distributed import choose_device

SIDE = 224
_BATCH = 128


@click.command(cls=Command, help=__doc__)
@click.argument("checkpoints", nargs=-1, required=True, type=PATH)
@click.option("--data", type=PATH, required=True, help="Class folders of square test images.")
def main(checkpoints: tuple[Path, ...], data: Path) -> None:
    device = choose_device("auto")
    images = torch.stack([_with_margin(file) for file in sorted(data.glob("*/*"))])
    rows = []
    for checkpoint in checkpoints:
        model = wcnn.load(checkpoint).to(device).eval()
        assert isinstance(model, TorchvisionNamed)
        normalise = Normaliser(model.card.preprocessing, device)
        flips = torch.cat([_flips(model, normalise(batch)) for batch in images.split(_BATCH)])
        rows.append([checkpoint.parent.name, *(f"{100 * share:.2f}" for share in flips.mean(0))])
    print_table(["flips at 1 px, %", "all channels", "the first half", "the second half"], rows)


def _with_margin(file: Path) -> Tensor:
    with Image.open(file) as image:
        return torch.from_numpy(np.array(image.convert("RGB").resize((SIDE + 1, SIDE + 1))))


@torch.no_grad()
def _flips(model: TorchvisionNamed, images: Tensor) -> Tensor:
    """Return N×3 shares of three directions in which the answer changes."""
    still = model.stem(images[..., :SIDE, :SIDE])
    answers = model.trunk(still).argmax(dim=1)
    is_first = (torch.arange(still.shape[1]) < still.shape[1] // 2).to(still.device)[:, None, None]
    changes = []
    for down, right in ((0, 1), (1, 0), (1, 1)):
        moved = model.stem(images[..., down : down + SIDE, right : right + SIDE])
        mixes = moved, moved.where(is_first, still), still.where(is_first, moved)
        changes.append(torch.stack([model.trunk(mix).argmax(dim=1) != answers for mix in mixes], 1))
    return torch.stack(changes).float().mean(dim=0)


if __name__ == "__main__":
    main()
