"""From canvases and boxes to views in bytes.

Both ways to crop resample as Pillow does, and agree up to rounding.
"""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor
from torch.nn import functional as F

from wcnn.card import Preprocessing
from wcnn.data.datasets import Indices
from wcnn.data.transforms import Pixels
from wcnn_training.device_input import to_device

Mask = NDArray[np.bool_]

# Of canvases whose products, in floats, stay in a CPU's cache.
_CACHED_BYTES = 2**17


def crop_each(
    canvases: Sequence[Pixels], boxes: Indices, mirrored: Mask, preprocessing: Preprocessing
) -> Tensor:
    """N×H×W×3, one at a time, in torch's integer kernels: the quickest way for photos on a CPU."""
    views = []
    for canvas, (top, left, rows, cols), is_mirrored in zip(canvases, boxes, mirrored, strict=True):
        view = torch.from_numpy(canvas)[None, top : top + rows, left : left + cols].permute(
            0, 3, 1, 2
        )
        view = F.interpolate(
            view, preprocessing.size, mode=preprocessing.interpolation, antialias=True
        )
        views.append((view.flip(3) if is_mirrored else view).permute(0, 2, 3, 1))
    return torch.cat(views)


def crop_together(
    canvases: Tensor, boxes: Indices, mirrored: Mask, preprocessing: Preprocessing
) -> Tensor:
    """N×H×W×3 from padded N×H×3×W canvases, as batched matrix products on their device."""
    (count, height, _, width), (rows, cols) = canvases.shape, preprocessing.size
    down, across = (
        _weights(
            np.column_stack([boxes[:, axis::2], flags]),
            length,
            side,
            preprocessing,
            canvases.device,
        )
        for axis, flags, length, side in (
            (0, 0 * mirrored, height, rows),
            (1, mirrored, width, cols),
        )
    )
    views = canvases.new_empty(count, rows, cols, 3)
    at_once = count if canvases.is_cuda else max(1, _CACHED_BYTES // canvases[0].numel())
    for part in (slice(k, k + at_once) for k in range(0, count, at_once)):
        lines = (canvases[part].flatten(1, 2).float() @ across[part].mT).clamp_(0, 255)
        planes = (down[part] @ lines.view(-1, height, 3 * cols)).clamp_(0, 255).round_()
        torch.stack(planes.to(torch.uint8).split(cols, dim=2), dim=3, out=views[part])
    return views


def _cubic(distances: Tensor) -> Tensor:
    """Keys's kernel with a = −½."""
    near, far = (1 - distances).relu_(), (2 - distances).relu_()
    return near * near * (1 - 2 * near) + far * far * (far - 1) / 2


_KERNELS = {"bilinear": lambda distances: (1 - distances).relu_(), "bicubic": _cubic}


def _weights(
    spans: Indices, length: int, side: int, preprocessing: Preprocessing, device: torch.device
) -> Tensor:
    """N × side × length, from each view's start, extent and whether it is mirrored."""
    # Small images have few spans, so most views share their matrix.
    keys = spans @ (2 * length + 2, 2, 1)
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    start, extent, is_mirrored = to_device(spans[first].T, device, torch.float32)[..., None, None]
    inputs, outputs = (torch.arange(0.5, n, device=device) for n in (length, side))
    scale, inputs = extent / side, inputs - start
    centres = (is_mirrored * side - outputs[:, None]).abs() * scale
    weights = _KERNELS[preprocessing.interpolation]((inputs - centres).abs_().div_(scale.clamp(1)))
    weights *= (inputs > 0) & (inputs < extent)
    return weights.div_(weights.sum(dim=2, keepdim=True)).index_select(0, to_device(which, device))
