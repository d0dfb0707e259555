"""The number format in which a device trains fastest, and running a forward pass in it."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import torch
from torch.overrides import TorchFunctionMode


def fastest_dtype(device: torch.device) -> torch.dtype:
    if device.type == "cuda":
        is_native = torch.cuda.is_bf16_supported(including_emulation=False)
        return torch.bfloat16 if is_native else torch.float16
    # Every CPU with AMX has these too. Without them, bfloat16 is emulated and slower.
    return torch.bfloat16 if torch.cpu._is_avx512_bf16_supported() else torch.float32


@contextmanager
def autocast(device: torch.device, dtype: torch.dtype) -> Iterator[None]:
    with ExitStack() as stack:
        stack.enter_context(torch.autocast(device.type, dtype, enabled=dtype != torch.float32))
        if device.type == "cpu" and dtype != torch.float32:
            stack.enter_context(_DepthwiseInFloat())
        yield


class _DepthwiseInFloat(TorchFunctionMode):
    """On a CPU, a depthwise convolution's gradient takes up to 15 times as long in bfloat16."""

    def __torch_function__(
        self, func: Callable[..., Any], types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        is_depthwise = func is torch.conv2d and args[1].shape[1] == 1
        if not (is_depthwise and torch.is_autocast_enabled("cpu")):  # a twin's stem turns it off
            return func(*args, **kwargs or {})
        with torch.autocast("cpu", enabled=False):
            return func(args[0].float(), args[1].float(), *args[2:], **kwargs or {}).bfloat16()
