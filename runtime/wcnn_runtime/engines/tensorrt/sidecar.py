"""The file beside a TensorRT engine that holds its card and says what built it.

The engine itself stays a plain serialized plan, so ``trtexec`` and Triton load it as it is.
"""

import hashlib
import shlex
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import msgspec

from wcnn.card import CARD, ExportInfo, ModelCard
from wcnn.errors import WcnnError
from wcnn.io.reading import read_text
from wcnn.io.versioned import Format
from wcnn.limits import MAX_CARD_BYTES
from wcnn_runtime.engines.cuda import Gpu
from wcnn_runtime.engines.graph import GraphCounts
from wcnn_runtime.engines.protocol import PRODUCT_NAMES, Flavour
from wcnn_runtime.engines.tensorrt.library import AMPERE, TURING

Compatibility = Literal["ampere-and-later", "same-capability", "turing"]


class Sidecar(msgspec.Struct, frozen=True, kw_only=True):
    format: str = "wcnn-engine"
    format_version: int = 1
    flavour: Flavour
    library_version: str
    gpu_name: str | None
    """``None`` for TensorRT for RTX, whose engines are tied to no GPU model."""
    compute_capability: str | None
    compatible_with: Compatibility | None = None
    batch_profile: tuple[int, int, int]
    size_bytes: int
    sha256: str
    verified_on_gpu: bool
    counts: GraphCounts | None
    card: ModelCard

    def suits(self, gpu: Gpu) -> bool:
        capability = gpu.compute_capability
        match self.compatible_with:
            case "ampere-and-later":
                return float(capability) >= AMPERE
            case "same-capability":
                return capability == self.compute_capability
            case "turing":
                return capability == TURING
        return (self.gpu_name, self.compute_capability) in ((None, None), (gpu.name, capability))

    def refusal(self, path: Path, cause: str) -> WcnnError:
        """Return an error that says what built the engine, and how to rebuild it."""
        gpu = f" on {self.gpu_name} (compute {self.compute_capability})" if self.gpu_name else ""
        return WcnnError(
            f"{path}: {cause}. It was built by {PRODUCT_NAMES[self.flavour]} "
            f"{self.library_version}{gpu}. Rebuild it on this machine: wcnn-export CHECKPOINT "
            f"{' '.join(self._export_flags())} --out FILE"
        )

    def _export_flags(self) -> Iterator[str]:
        export = self.card.export or ExportInfo()
        yield f"--engine {self.flavour}"
        yield "--input-size {}x{}".format(*self.card.preprocessing.crop_size)
        yield f"--precision {export.precision}"
        if point := export.operating_point:
            yield f"--recall {shlex.quote(f'{point.label}={100 * point.target:g}%')}"
        if export.unsure:
            yield f"--unsure {export.unsure.share:g}"
        if export.unknown:
            yield f"--unknown {export.unknown.share:g}"
        if export.precision == "int8" or point or export.unsure or export.unknown:
            yield "--calibration DIR"
        if export.frame:
            yield "--frame {}x{}".format(*export.frame)
        elif self.card.takes_bytes:
            yield "--input uint8"
        if export.tf32:
            yield "--tf32"
        if export.taps:
            yield f"--taps {export.taps}"
        if lock := self.card.phase_lock:
            yield f"--phase-lock --lock-margin {lock.margin} --lock-cutoff {lock.cutoff}"
        yield f"--batch-profile {','.join(map(str, self.batch_profile))}"


def sidecar_path(engine: Path) -> Path:
    return engine.with_name(f"{engine.name}.json")


class _Embedded(msgspec.Struct):
    card: msgspec.Raw


SIDECAR = Format("wcnn-engine", 1, Sidecar, 2 * MAX_CARD_BYTES)
_OUTER = Format(SIDECAR.name, SIDECAR.newest, _Embedded, SIDECAR.max_bytes)


def read_sidecar(engine: Path) -> Sidecar:
    path = sidecar_path(engine)
    if not path.exists():
        raise WcnnError(f"{engine}: its card {path.name} is missing; keep the two files together")
    text = read_text(path, max_bytes=SIDECAR.max_bytes)
    CARD.decode(bytes(_OUTER.decode(text, path).card).decode(), path)  # it has a version of its own
    return SIDECAR.decode(text, path)


def read_plan(engine: Path, sidecar: Sidecar) -> bytes:
    """Read an engine's bytes, and check their size and hash against the sidecar."""
    size = engine.stat().st_size
    if size != sidecar.size_bytes:
        cause = "truncated" if size < sidecar.size_bytes else "not the one that its card describes"
        sizes = f"{size} bytes, not {sidecar.size_bytes}"
        raise sidecar.refusal(engine, f"the engine is {cause} ({sizes})")
    plan = engine.read_bytes()
    if hashlib.sha256(plan).hexdigest() != sidecar.sha256:
        raise sidecar.refusal(engine, "the engine is damaged, or not the one its card describes")
    return plan
