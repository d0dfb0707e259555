"""The tensors in a file of weights, whatever wraps them. No code in the file is run."""

import re
import warnings
import zipfile
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor

from wcnn.errors import WcnnError, warn
from wcnn.io.file_kinds import DESCRIPTIONS, file_kind

# Averaged weights first, as timm has it.
_CONTAINERS = ("state_dict_ema", "model_ema", "state_dict", "model_state_dict", "model", "net")
# What batch norm, profilers, weight averaging and loss modules leave among the weights.
_LEFTOVER = re.compile(
    r"(.*\.)?(num_batches_tracked|total_ops|total_params|n_averaged)|(criterion|loss\w*)\..*"
)


class _Inert:
    """Stands in for each class and function that a checkpoint names, and does nothing."""

    def __init__(self, *_arguments: object) -> None: ...
    def __setstate__(self, _state: object) -> None: ...


def read_state_dict(path: Path, key: str | None = None) -> dict[str, Tensor]:
    stored = _load(path)
    entries = stored if isinstance(stored, Mapping) else {}
    inner = {str(name): each for name, each in entries.items() if _tensors_in(each)}
    if key is not None and key not in inner:
        raise WcnnError(f"{path}: has no weights under {key!r}; it has {list(inner) or 'no keys'}")
    known = [name for name in _CONTAINERS if name in inner]
    if key is None and (known or (inner and not _tensors_in(stored))):
        if not known and len(inner) > 1:
            raise WcnnError(f"{path}: holds weights under {list(inner)}; give --weights-key")
        key = (known or list(inner))[0]
        if len(known) > 1:
            warn(
                f"Taking the weights under {key!r} in {path}; --weights-key {known[1]} has others."
            )
    weights = _tensors_in(stored if key is None else inner[key])
    if not weights and any(isinstance(each, _Inert) for each in (stored, *entries.values())):
        raise _unreadable(path, "no state dict")
    return weights


def _tensors_in(stored: object) -> dict[str, Tensor]:
    items = stored.items() if isinstance(stored, Mapping) else ()
    return {
        str(k): v for k, v in items if isinstance(v, Tensor) and not _LEFTOVER.fullmatch(str(k))
    }


def _load(path: Path) -> object:
    kind = file_kind(path)
    if kind not in ("checkpoint", "pickle"):
        raise WcnnError(
            f"{path}: is {DESCRIPTIONS[kind]}; give a state dict as safetensors or .pth"
        )
    try:
        if kind == "checkpoint":
            return safetensors.torch.load_file(path)
        is_zip = zipfile.is_zipfile(path)
        named = torch.serialization.get_unsafe_globals_in_checkpoint(path) if is_zip else []
        with (
            torch.serialization.safe_globals([(_Inert, name) for name in named]),
            warnings.catch_warnings(action="ignore"),
            path.open("rb") as file,
        ):
            return torch.load(file, map_location="cpu", weights_only=True)
    except Exception as error:  # a damaged archive fails in many ways
        raise _unreadable(path, type(error).__name__) from error


def _unreadable(path: Path, cause: str) -> WcnnError:
    return WcnnError(
        f"{path}: is damaged, or holds Python objects, which are never loaded since they can "
        f"run code ({cause}); save it with torch.save(model.state_dict(), FILE)"
    )
