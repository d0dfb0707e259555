"""Trained weights put into another form of their network: a twin, a blurred one, other classes."""

import copy
import re
from collections import Counter
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch
from msgspec.structs import replace
from PIL import Image, ImageDraw
from torch import Tensor, nn

from wcnn.card import Preprocessing
from wcnn.data.transforms import normalise
from wcnn.errors import BadArgumentError, BadValueError, WcnnError, error_context
from wcnn.nn.blur import AdaptiveBlur
from wcnn.nn.gabor import Bias, CMod, RMax
from wcnn.nn.models import build_model
from wcnn.nn.network import Network, TorchvisionNamed
from wcnn.nn.stem import TwinStem
from wcnn.nn.stock_stem import keep_free_channels, put_stem, stock_stem, twin_stem_like
from wcnn.spec import ModelSpec

M = TypeVar("M", bound=nn.Module)

_FLAT = 1e-4


@torch.random.fork_rng(devices=[])
def make_twin(model: M, images: Tensor | None = None) -> M:
    """Copy a torchvision or timm network, with a ``TwinStem`` fitted to its trained weights.

    The stem takes the first convolution's name, and has the max pool's output shape and order of
    channels. The fit is approximate: fine-tune the result.

    Args:
        model: Any module that starts with a 7×7 stride-2 convolution and a max pool.
        images: N×3×H×W inputs to fit on. Default: generated ones, normalised as for ImageNet.

    Raises:
        WcnnError: If the network starts otherwise.

    Example:
        >>> import torchvision
        >>> twin = wcnn.make_twin(torchvision.models.resnet18())
        >>> type(twin.conv1).__name__, twin(torch.randn(2, 3, 64, 64)).shape
        ('TwinStem', torch.Size([2, 1000]))
    """
    if not isinstance(model, nn.Module):
        raise BadArgumentError("model", model, "must be a torch.nn.Module")
    sample = dead_leaves() if images is None else torch.as_tensor(images).detach().cpu().float()
    if sample.ndim != 4 or sample.shape[1] != 3 or not sample.numel():
        raise BadArgumentError("images", sample.shape, "must be N×3×H×W")
    if any(isinstance(layer, CMod | RMax) for layer in model.modules()):
        raise WcnnError(f"this {type(model).__name__} is a twin already")
    twin = copy.deepcopy(model)
    like = next(model.parameters(), sample)
    if isinstance(twin, Network):  # one of ours stays one that wcnn.save takes
        with error_context(twin.spec.name):
            ours = build_model(replace(twin.spec, stem="cwcnn"))
        ours.card = replace(twin.card, spec=ours.spec)
        transfer(twin.cpu().float(), ours, lambda: sample)
        return ours.to(like).train(model.training)  # type: ignore[return-value]
    with error_context(type(model).__name__):
        layers = stock_stem(twin)
    stem = _fitted_stem(layers, ModelSpec("resnet18", "cwcnn"), sample)
    put_stem(twin, layers, stem.to(like))
    return twin


def _fitted_stem(layers: dict[str, nn.Module], spec: ModelSpec, images: Tensor) -> TwinStem:
    stem = twin_stem_like(layers, spec)
    stock = copy.deepcopy(nn.Sequential(*layers.values())).cpu().float().eval()
    assert isinstance(stem.gabor, CMod | RMax)
    with torch.no_grad():
        kept, replaced = fit_packets(stem.gabor, images, stock(images))
    keep_free_channels(stem, layers, kept)
    stem.order = torch.tensor(kept + replaced).argsort()
    return stem


@torch.no_grad()
def transfer(pretrained: Network, model: Network, sample: Callable[[], Tensor]) -> None:
    """Give ``model`` the weights of ``pretrained``: its stock form, or the same network.

    Of the head it takes the rows of the classes whose names ``pretrained`` knows.
    ``sample`` gives the images to fit a twin's stem on.
    """
    gains_gabor = pretrained.spec.stem != model.spec.stem
    if not gains_gabor and pretrained.spec.image_size == model.spec.image_size:
        weights = pretrained.state_dict()
    elif isinstance(model, TorchvisionNamed):
        assert isinstance(model.gabor, CMod | RMax)
        images = sample()
        channels = fit_packets(model.gabor, images, pretrained.eval().stem(images))
        weights = reordered_stem(pretrained, *channels)
    else:
        weights = _timm_weights(pretrained, model.spec, sample() if gains_gabor else None)
    for name, layer in model.named_modules():
        if isinstance(layer, AdaptiveBlur) and f"{name}.bn.weight" not in weights:
            layer.bn.weight.zero_()  # start as a plain average
    fresh = model.state_dict()
    rows = _matching_rows(model.card.classes, pretrained.card.classes)
    for key in model.head_names():
        fresh[key][list(rows)] = weights[key][list(rows.values())]
        weights[key] = fresh[key]
    if model.spec.blocks:
        weights = {name: tensor for name, tensor in weights.items() if name in fresh}
    model.load_state_dict(fresh | weights)


@torch.no_grad()
def blend(model: Network, start: Network, share: float) -> None:
    """Move a fine-tuned network part of the way back (Wortsman et al., arXiv 2109.01903)."""
    specs = {replace(each.spec, image_size=None) for each in (model, start)}
    if len(specs) > 1 or model.card.classes != start.card.classes:
        raise BadValueError("has another network or other classes, so their weights do not blend")
    earlier = start.state_dict()
    for name, tensor in model.state_dict().items():
        # A transformer's positions have another shape at another size.
        if tensor.is_floating_point() and tensor.shape == earlier[name].shape:
            tensor.lerp_(earlier[name], share)


def _matching_rows(classes: tuple[str, ...], known: tuple[str, ...]) -> dict[int, int]:
    """Map positions in ``classes`` to those in ``known``. A name that two share tells neither."""
    if classes == known:
        return {row: row for row in range(len(classes))}
    counts = Counter(known)
    rows = {name: row for row, name in enumerate(known) if counts[name] == 1}
    return {row: rows[name] for row, name in enumerate(classes) if name in rows}


def _timm_weights(pretrained: Network, spec: ModelSpec, images: Tensor | None) -> dict[str, Tensor]:
    from wcnn.nn.timm_network import TimmNetwork

    if not isinstance(pretrained, TimmNetwork):
        raise WcnnError(f"{spec.name} cannot be fitted to trained weights; train it from scratch")
    if spec.image_size != pretrained.spec.image_size:
        resized = replace(pretrained.spec, image_size=spec.image_size)
        pretrained = TimmNetwork(resized, pretrained.net.state_dict(), pretrained.spec.image_size)
    if images is not None:
        pretrained = copy.deepcopy(pretrained)
        layers = stock_stem(pretrained.net)
        put_stem(pretrained.net, layers, _fitted_stem(layers, spec, images))
    return pretrained.state_dict()


def reordered_stem(pretrained: Network, kept: list[int], replaced: list[int]) -> dict[str, Tensor]:
    """Return weights that make the ``kept`` channels, and read the ``replaced`` ones next."""
    assert isinstance(pretrained, TorchvisionNamed)
    makers, readers, writers = pretrained.stem_wiring()

    def reordered(name: str, tensor: Tensor) -> Tensor:
        if tensor.ndim and re.match(makers, name):
            return tensor[kept]
        if tensor.ndim and re.match(writers, name):
            return tensor[kept + replaced]
        return tensor[:, kept + replaced] if re.match(readers, name) else tensor

    return {name: reordered(name, tensor) for name, tensor in pretrained.state_dict().items()}


@torch.no_grad()
def fit_packets(gabor: CMod | RMax, images: Tensor, trained: Tensor) -> tuple[list[int], list[int]]:
    """Make each Gabor channel imitate the channel of ``trained`` that it predicts best.

    ``trained`` is a stock stem's output on ``images``. Returns the channels that stay free, and
    those that the Gabor channels stand for, in their order.
    """
    _reset(gabor, images)
    own = gabor(images)[:, :, -trained.shape[2] :, -trained.shape[3] :]
    envelopes, pooled = (maps.transpose(0, 1).flatten(1) for maps in (own, trained))
    count = len(envelopes)
    # Regress pooled ≈ slope · envelope + bias, for every [Gabor channel, stock channel].
    moments = torch.cat([envelopes, pooled]).cov()
    variances = moments.diagonal()
    covariance = moments[:count, count:]
    slopes = (covariance / variances[:count, None].clamp_min(1e-12)).clamp_min(0)
    # As a share of the stock channel's variance. A dead channel has none, so goes first.
    unexplained = (variances[count:] - slopes * covariance) / (variances[count:] + _FLAT)
    replaced = [0] * count
    for _ in range(count):  # match greedily, the best pair first
        own_channel, stock_channel = divmod(int(unexplained.argmin()), len(pooled))
        replaced[own_channel] = stock_channel
        unexplained[own_channel] = unexplained[:, stock_channel] = torch.inf

    slope = slopes[range(count), replaced]
    if isinstance(gabor.norm, Bias):
        gabor.block.mix.mul_(slope[:, None])
    else:
        gabor.norm.weight.mul_(slope)
    gabor.norm.bias.copy_(pooled[replaced].mean(dim=1) - slope * envelopes.mean(dim=1))
    return [channel for channel in range(len(pooled)) if channel not in replaced], replaced


def _reset(gabor: CMod | RMax, images: Tensor) -> None:
    """Give single packets a weight of 1 and no bias, and take the norm's statistics anew."""
    is_single = gabor.block.mask.sum(dim=1) == 1
    gabor.block.mix[is_single] = gabor.block.mask[is_single]
    gabor.norm.bias.zero_()
    if not isinstance(norm := gabor.norm, Bias):
        momentum = norm.momentum
        was_training = gabor.training
        norm.momentum = 1.0
        gabor.train()(images)
        norm.momentum = momentum or 0.1
        gabor.train(was_training)


def dead_leaves(count: int = 24, side: int = 128) -> Tensor:
    """Draw normalised images of overlapping discs of all sizes, whose edges are like a photo's."""
    random = np.random.default_rng(0)
    images = []
    for _ in range(count):
        image = Image.new("RGB", (2 * side, 2 * side), "grey")
        draw = ImageDraw.Draw(image)
        tint = random.normal(0, 12, 3)
        for radius in np.sort(3 / np.sqrt(random.uniform(1e-4, 1, 400)))[::-1]:
            colour = np.clip(random.normal(115, 45) + tint + random.normal(0, 12, 3), 0, 255)
            centre = random.uniform(0, 2 * side, 2).tolist()
            draw.circle(centre, radius, fill=tuple(colour.astype(int).tolist()))
        images.append(np.asarray(image.resize((side, side), Image.Resampling.BILINEAR)))
    return torch.from_numpy(normalise(np.stack(images), Preprocessing()))
