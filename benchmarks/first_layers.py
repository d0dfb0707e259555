"""What the first layers of trained networks learned, and which of their channels cause flips."""

from pathlib import Path

import click
import numpy as np
import torch
from matplotlib.figure import Figure
from PIL import Image
from torch import Tensor

import wcnn
from common import print_table
from wcnn.cli.command import Command
from wcnn.cli.flags import PATH
from wcnn.nn import plots
from wcnn.nn.network import TorchvisionNamed
from wcnn.types import Doubles, Indices
from wcnn_training.data.transforms import Normaliser
from wcnn_training.distributed import choose_device

SIDE = 224
_BATCH = 128
_SHORTEST_PERIOD = 4  # pixels; noise has its peaks at shorter ones
_COHERENCE = 0.5  # the power spreads three times as much along one axis as across it


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command(cls=Command)
@click.argument("checkpoints", nargs=-1, required=True, type=PATH)
@click.option("--out", type=PATH, required=True, help="The picture to write.")
def draw(checkpoints: tuple[Path, ...], out: Path) -> None:
    """Draw the kernels side by side, and count the free ones that are like Gabor filters."""
    figure = Figure(figsize=(2.4 * len(checkpoints), 2.7), layout="constrained")
    rows = []
    for column, checkpoint in enumerate(checkpoints):
        model = wcnn.load(checkpoint)
        kernels = free = plots.free_kernels(model)
        if block := plots.wavelet_block(model):
            packets = plots.gabor_kernels(block).real
            start = (packets.shape[-1] - free.shape[-1]) // 2
            middle = slice(start, start + free.shape[-1])
            kernels = np.concatenate([free, packets[..., middle, middle]])
        axes = figure.add_subplot(1, len(checkpoints), column + 1)
        plots.mosaic(axes, 0.5 + plots.peak_to_one(kernels) / 2, model.spec.name)
        rows.append([checkpoint.parent.name, f"{_are_like_gabor(free).sum()} of {len(free)}"])
    figure.savefig(out, dpi=100)
    print_table(["model", "oriented band-pass kernels"], rows)


def _are_like_gabor(kernels: Doubles) -> Indices:
    """Tell those whose power has one orientation, and a period within the kernel's side."""
    power = np.square(np.abs(np.fft.fft2(kernels, (64, 64)))).sum(axis=1)
    # Only the main lobes: a short training leaves the noise that the weights began with.
    power *= power > power.max(axis=(1, 2), keepdims=True) / 2
    power /= power.sum(axis=(1, 2), keepdims=True)
    frequencies = np.stack(np.meshgrid(*[np.fft.fftfreq(64)] * 2))
    tensors = np.einsum("kyx,iyx,jyx->kij", power, frequencies, frequencies)
    least, most = np.linalg.eigvalsh(tensors).T
    is_oriented = most - least > _COHERENCE * (most + least)
    return is_oriented & (most > kernels.shape[-1] ** -2) & (most < _SHORTEST_PERIOD**-2)


@main.command(cls=Command)
@click.argument("checkpoints", nargs=-1, required=True, type=PATH)
@click.option("--data", type=PATH, required=True, help="Class folders of square test images.")
def halves(checkpoints: tuple[Path, ...], data: Path) -> None:
    """Count flips while one half of the channels moves by a pixel, and the other is held."""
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
