"""Random views of a batch of normalised images, made on the training device.

Those that make pairs return a first view of all N images, and then a second view of the first P.
"""

import math

import torch
from torch import Tensor
from torch.nn import functional as F

from wcnn.card import Preprocessing
from wcnn.data.transforms import GREY_SPREAD
from wcnn_training.data.transforms import to_device

MAX_SHIFT = 0.05  # of the image's side
MAX_ZOOM = 0.015
_MAX_NOISE = 4.0  # a standard deviation in grey levels

# The largest shifts right and down as shares of the side, zoom, and angle in radians.
_SHAKE = (0.08, 0.08, 0.02, math.radians(1))
_SHAKE_NOISE = 10.0

MAX_PADDING = 0.05
_JITTER_NOISE = 10.0


def jitter(images: Tensor, preprocessing: Preprocessing) -> Tensor:
    """Pad each edge of N normalised images at random, shrink them to fit, and add grey noise.

    Unlike a crop, that loses nothing near an edge.
    """
    count, _, height, width = images.shape
    # The grid spans 2 units a side.
    left, right, top, bottom = 2 * MAX_PADDING * torch.rand(4, count, device=images.device)
    zero = torch.zeros_like(left)
    affine = [2 + left + right, zero, right - left, zero, 2 + top + bottom, bottom - top]
    theta = torch.stack(affine, dim=1).view(-1, 2, 3) / 2
    grid = F.affine_grid(theta, list(images.shape), align_corners=False)
    images = F.grid_sample(images, grid, "bicubic", "border", align_corners=False)
    grey_level = 1 / (255 * to_device(preprocessing.std, images.device, images.dtype))
    deviation = _JITTER_NOISE * torch.rand(count, 1, device=images.device) * grey_level
    noise = torch.randn(count, 1, height, width, device=images.device)
    return images + deviation[..., None, None] * noise


def two_views(images: Tensor, preprocessing: Preprocessing) -> Tensor:
    """Shift, zoom and add noise to every image, twice."""
    views = images.repeat(2, 1, 1, 1)
    zoom, right, down, noise = 2 * torch.rand(4, len(views), device=images.device) - 1
    poses = [MAX_SHIFT * right, MAX_SHIFT * down, MAX_ZOOM * zoom, torch.zeros_like(zoom)]
    views = _warp(views, torch.stack(poses, dim=1))
    return _add_noise(views, _MAX_NOISE * noise.abs(), preprocessing)


def shaken_pairs(images: Tensor, preprocessing: Preprocessing, share: float) -> Tensor:
    """Show a ``share`` of the images again as a shaking camera would, and add noise to all."""
    pairs = min(len(images), max(2, round(share * len(images))))
    uniforms = 2 * torch.rand(pairs, 4, device=images.device) - 1
    poses = uniforms * to_device(_SHAKE, images.device, uniforms.dtype)
    views = torch.cat([images, _warp(images[:pairs], poses)])
    levels = _SHAKE_NOISE * torch.rand(len(views), device=images.device)
    return _add_noise(views, levels, preprocessing)


def _warp(images: Tensor, poses: Tensor) -> Tensor:
    """Resample each image in its pose: a row of the shifts right and down, zoom, and angle."""
    right, down, zoom, angle = poses.T
    cos = (1 + zoom) * angle.cos()
    sin = (1 + zoom) * angle.sin()
    aspect = images.shape[2] / images.shape[3]  # the grid spans 2 units along either side
    theta = torch.stack([cos, -sin * aspect, 2 * right, sin / aspect, cos, 2 * down], dim=1)
    grid = F.affine_grid(theta.view(-1, 2, 3), list(images.shape), align_corners=False)
    return F.grid_sample(images, grid, "bicubic", "reflection", align_corners=False)


def _add_noise(views: Tensor, levels: Tensor, preprocessing: Preprocessing) -> Tensor:
    mean, std = to_device([preprocessing.mean, preprocessing.std], views.device, views.dtype)
    grey_level = 1 / (255 * std)
    noise = torch.randn_like(views)
    # A grey camera has one sensor, and so the same noise in all three colours.
    colours = (views[..., ::4, ::4] * std[:, None, None] + mean[:, None, None]) * 255
    is_grey = (colours - colours[:, 1:2]).abs().amax(dim=(1, 2, 3), keepdim=True) <= GREY_SPREAD
    noise = torch.where(is_grey, noise[:, :1], noise)
    return views + (levels[:, None] * grey_level)[..., None, None] * noise
