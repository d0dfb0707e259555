"""Where an export goes: checked before the work, and written after it."""

from contextlib import ExitStack
from pathlib import Path

from wcnn.card import ModelCard, SeenImages
from wcnn.data.seen import write_seen
from wcnn.errors import WcnnError
from wcnn.io.writing import atomic_path, check_output
from wcnn.options import checked
from wcnn.progress import log
from wcnn.types import StrPath
from wcnn_export.options import ExportOptions
from wcnn_export.targets.protocol import Artifact
from wcnn_export.targets.triton import TritonModel
from wcnn_runtime.engines.tensorrt.library import release
from wcnn_runtime.engines.tensorrt.sidecar import SIDECAR, sidecar_path


class Destination:
    """The file of ``--out``, a folder of ``--triton``, or both."""

    def __init__(self, out: StrPath | None, card: ModelCard, options: ExportOptions) -> None:
        self._out = None if out is None else Path(checked("out", out, StrPath))
        self._paths = [self._out] if self._out else []
        self._triton = None
        if options.triton is not None:
            name = self._paths[0].stem if self._paths else card.spec.name
            self._triton = TritonModel(Path(options.triton), name, card, options)
            self._paths.append(self._triton.model_path)
        if not self._paths:
            raise WcnnError("give --out FILE, --triton DIR or both")
        if options.build_log is not None:
            others = *self._paths, *map(sidecar_path, self._paths), options.timing_cache
            check_output(options.build_log, *filter(None, others), replaces=("build log",))
        is_onnx = options.engine == "onnx"
        misleading_suffixes = (".engine", ".plan", ".trt") if is_onnx else (".onnx",)
        for path in self._paths:
            check_output(path, replaces=("onnx", "tensorrt"))
            if path.suffix.lower() in misleading_suffixes:
                remedy = "add --engine trt or trt-rtx" if is_onnx else "drop --engine"
                raise WcnnError(
                    f"{path}: its suffix is of another kind of file than --engine "
                    f"{options.engine} writes; change it, or {remedy}"
                )
            if not is_onnx:
                check_output(sidecar_path(path), replaces=("engine card",))

    def write(self, artifact: Artifact, seen: SeenImages | None) -> None:
        if self._out:  # and not into a Triton repository, which is shipped whole
            write_seen(seen, self._out)
        for path in self._paths:
            files = {path: artifact.data}
            if artifact.sidecar:
                text = SIDECAR.encode(artifact.sidecar, path, indent=1)
                files[sidecar_path(path)] = text.encode()
            with ExitStack() as stack:  # both are on disk before either replaces an older one
                for file, data in reversed(files.items()):
                    stack.enter_context(atomic_path(file)).write_bytes(data)
            beside = f" and {sidecar_path(path).name}" if artifact.sidecar else ""
            log.info(f"Wrote {path}{beside}")
        if self._triton is not None:
            self._triton.write_config(artifact)
            if artifact.sidecar:
                version = release(artifact.sidecar.library_version)
                log.info(f"Triton must run the same TensorRT, {version}.")
