"""What every network of this package has in common."""

from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from wcnn.card import ModelCard, untrained_card
from wcnn.nn.stem import Stem, run_stem
from wcnn.nn.wavelet_block import WaveletBlock
from wcnn.spec import ModelSpec
from wcnn.types import Size


class Network(nn.Module):
    """A ``stem`` followed by a ``trunk``, from N×3×H×W images to N×classes logits."""

    stem: nn.Module
    stem_name = "stem"
    """The submodule whose output is the stem's."""

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__()
        self.spec = spec
        self.card: ModelCard = untrained_card(spec)

    @staticmethod
    def has_one_size(backbone: str) -> bool:
        return False

    @property
    def patch_size(self) -> Size:
        """The size of the patches that its first layer cuts the picture into."""
        return 1, 1

    def head_names(self) -> list[str]:
        """Name the parameters that have one row for each class."""
        last = [name for name, layer in self.named_modules() if isinstance(layer, nn.Linear)][-1]
        return [f"{last}.weight", f"{last}.bias"]

    def early_parameters(self) -> list[nn.Parameter]:
        """List those that a fine-tuning need not train."""
        return []

    def check_input_size(self, size: Size) -> None:
        self.spec.check_input_size(size)

    def penalty(self) -> Tensor:
        """Return the feature mix's sparsity penalty, to add to the loss. Zero without a mix."""
        blocks = (module for module in self.modules() if isinstance(module, WaveletBlock))
        zero = torch.zeros((), device=next(self.parameters()).device)
        return sum((block.penalty() for block in blocks), start=zero)


class FeatureTap:
    """Keeps what a network's last layer reads in each call: its pooled features."""

    def __init__(self, network: Network) -> None:
        weight = network.head_names()[0]
        self.width = network.get_parameter(weight).shape[1]
        self._inputs: list[Tensor] = []
        last = network.get_submodule(weight.rpartition(".")[0])
        self._hook = last.register_forward_pre_hook(self._keep)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._hook.remove()

    def _keep(self, _layer: nn.Module, inputs: tuple[Tensor]) -> None:
        self._inputs[:] = inputs[:1]

    def take(self) -> Tensor:
        """Return the last call's N×width features, in float32."""
        features = self._inputs.pop().float()
        return features.flatten(2).mean(dim=2) if features.ndim == 4 else features


class StemWiring(NamedTuple):
    """Patterns for the names of the tensors whose rows or columns are the stem's channels."""

    makers: str
    """The stem's own layers."""
    readers: str
    writers: str = "$"
    """Later layers that add to those channels."""


class TorchvisionNamed(Network):
    """A network that holds its stem's layers itself, under torchvision's names for them."""

    gabor: nn.Module | None
    stem_name = "stem_output"

    def __init__(self, spec: ModelSpec) -> None:
        super().__init__(spec)
        self.stem_output = nn.Identity()

    def free_layers(self) -> list[nn.Module]:
        raise NotImplementedError

    def stem_wiring(self) -> StemWiring:
        raise NotImplementedError

    def trunk(self, features: Tensor) -> Tensor:
        raise NotImplementedError

    @property
    def stem(self) -> Stem:  # type: ignore[override]
        """A module that shares this network's layers."""
        return Stem(self.free_layers(), self.gabor)

    def forward(self, images: Tensor) -> Tensor:
        return self.trunk(self.stem_output(run_stem(self.free_layers(), self.gabor, images)))
