"""Plots of a network's first layer: kernels, spectra and the feature mix."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import NDArray
from torch import nn

from wcnn.errors import WcnnError
from wcnn.io.writing import PLOT_MARK, atomic_path
from wcnn.nn.network import Network
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.wavelets.filters import Complex, Real

_COLUMNS = 8
_SPECTRUM_SIDE = 64
_SINGLE_PACKET_SHARE = 0.95


def wavelet_block(model: Network) -> WaveletBlock | None:
    return next((m for m in model.modules() if isinstance(m, WaveletBlock)), None)


def _mix(block: WaveletBlock) -> Real:
    return (block.mix * block.mask).detach().double().numpy()


def free_kernels(model: Network) -> Real:
    conv = next(module for module in model.modules() if isinstance(module, nn.Conv2d))
    return conv.weight.detach().double().numpy()


def gabor_kernels(block: WaveletBlock) -> Complex:
    """Return the block as one convolution's kernels: channels × RGB × rows × columns."""
    colour = np.broadcast_to(block.colour.detach().double().numpy(), (block.channels, 3))
    return np.einsum("kc,kp,pyx->kcyx", colour, _mix(block), block.packets.kernels(), optimize=True)


def summary(model: Network) -> list[str]:
    """Describe the first layer's channels, colour mix and sparsity, a line each."""
    block = wavelet_block(model)
    heading = f"{model.spec.name}: {len(free_kernels(model))} free channels"
    if block is None:
        return [f"{heading}, and no feature mix."]
    weights = np.abs(_mix(block))
    shares = weights.max(axis=1) / np.maximum(weights.sum(axis=1), 1e-30)
    has_choice = block.packets.mask().sum(axis=1) > 1
    colour = ", ".join(f"{weight:.3f}" for weight in block.colour.mean(dim=0).tolist())
    sparsity = "each channel has a single packet by design."
    if has_choice.any():
        sparsity = (
            f"of the {has_choice.sum()} channels with a choice, "
            f"{(shares[has_choice] >= _SINGLE_PACKET_SHARE).sum()} put at least "
            f"{_SINGLE_PACKET_SHARE:.0%} of their weight on one packet. The largest packet has "
            f"{shares[has_choice].mean():.0%} on average; "
            f"the penalty is {model.penalty().item():.4f}."
        )
    return [
        f"{heading}, {block.channels} Gabor channels from {len(block.packets.cells)} packets.",
        f"Colour mix (R, G, B){'' if len(block.colour) == 1 else ', averaged'}: {colour}",
        f"Feature mix: {sparsity}",
    ]


def draw(model: Network, path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    if kind not in ("png", "svg", "pdf"):
        raise WcnnError(f"{path}: the name must end in .png, .svg or .pdf")
    block = wavelet_block(model)
    groups: list[tuple[str, NDArray[Any]]] = [("Free channels", free_kernels(model))]
    if block is not None:
        kernels = gabor_kernels(block)
        groups.append(("Gabor channels", kernels if block.analytic else kernels.real))
    heights = [len(kernels) / _COLUMNS for _, kernels in groups] + ([4] if block else [])

    figure = Figure(figsize=(11, 0.72 * sum(heights) + 1), layout="constrained")
    figure.suptitle(model.spec.name)
    grid = figure.add_gridspec(len(heights), 2, height_ratios=heights)
    for row, (title, group) in enumerate(groups):
        part = ", real part" if np.iscomplexobj(group) else ""
        tiles = 0.5 + peak_to_one(group.real) / 2
        mosaic(figure.add_subplot(grid[row, 0]), tiles, f"{title}: kernels{part}")
        spectra = np.fft.fftshift(np.fft.fft2(group, (_SPECTRUM_SIDE,) * 2), axes=(2, 3))
        magnitudes = peak_to_one(np.linalg.norm(spectra, axis=1, keepdims=True)).repeat(3, axis=1)
        mosaic(figure.add_subplot(grid[row, 1]), magnitudes, f"{title}: spectra, from −π to π")
    if block is not None:
        axes = figure.add_subplot(grid[-1, :])
        weights = np.ma.masked_array(peak_to_one(np.abs(_mix(block))), block.packets.mask() == 0)
        image = axes.imshow(weights, aspect="auto", vmin=0, vmax=1, interpolation="nearest")
        axes.set(title="Feature mix (white: not allowed)", xlabel="packet", ylabel="Gabor channel")
        figure.colorbar(image, label="weight ÷ the channel's largest")
    with atomic_path(path) as scratch:
        figure.savefig(scratch, format=kind, dpi=110, metadata={"Creator": PLOT_MARK})


def peak_to_one(values: Real) -> Real:
    """Scale each channel so that its largest magnitude is 1."""
    peaks = np.abs(values).max(axis=tuple(range(1, values.ndim)), keepdims=True)
    return values / np.maximum(peaks, 1e-30)


def mosaic(axes: Axes, tiles: Real, title: str) -> None:
    """Draw N×3×S×S tiles in a grid with white gaps."""
    gap = max(1, tiles.shape[-1] // 16)
    framed = np.pad(tiles, ((0, 0), (0, 0), (0, gap), (0, gap)), constant_values=1)
    side = framed.shape[-1]
    rows = framed.reshape(-1, _COLUMNS, 3, side, side).transpose(0, 3, 1, 4, 2)
    axes.imshow(rows.reshape(-1, _COLUMNS * side, 3), interpolation="nearest")
    axes.set_title(title)
    axes.set_axis_off()
