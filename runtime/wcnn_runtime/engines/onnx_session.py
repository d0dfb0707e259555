"""Opening an ONNX Runtime session on the provider asked for, and on no other."""

from functools import cache
from importlib.metadata import packages_distributions
from pathlib import Path
from typing import Any

from wcnn.console import install_hint
from wcnn.errors import WcnnError, brief

CPU = "CPUExecutionProvider"
CUDA = "CUDAExecutionProvider"
TENSORRT = "TensorrtExecutionProvider"


@cache
def onnxruntime() -> Any:
    try:
        import onnxruntime
    except ImportError as error:
        raise WcnnError(
            f"ONNX Runtime is not installed; {install_hint('cpu')}, or `.[gpu]` with a GPU"
        ) from error
    return onnxruntime


def require_provider(provider: str) -> None:
    if provider in onnxruntime().get_available_providers():
        return
    if len(set(packages_distributions().get("onnxruntime", ()))) > 1:
        raise WcnnError(
            "onnxruntime and onnxruntime-gpu are both installed, and overwrite each other; "
            f"uninstall both, then {install_hint('gpu')}"
        )
    raise WcnnError(
        f"this ONNX Runtime has no {provider}; uninstall onnxruntime, then {install_hint('gpu')}"
    )


def open_session(path: Path, provider: str, threads: int | None, stream: int | None) -> Any:
    ort = onnxruntime()
    options = ort.SessionOptions()
    options.intra_op_num_threads = threads or 0
    options.log_severity_level = 4 if provider == CPU else 3
    # An idle session's spinning threads would slow down the model that is timed next.
    options.add_session_config_entry("session.force_spinning_stop", "1")
    # Without it, INT8 products saturate on x86 processors that lack VNNI.
    options.add_session_config_entry("session.x64quantprecision", "1")

    providers: list[str | tuple[str, dict[str, str]]] = [CPU]
    if provider != CPU:
        require_provider(provider)
        ort.preload_dlls()
        options.add_session_config_entry("session.record_ep_graph_assignment_info", "1")
        shared = {"user_compute_stream": str(stream)}
        # TF32 keeps 10 bits of an fp32 model's 23.
        providers.insert(0, (CUDA, {**shared, "use_tf32": "0"}))
        if provider == TENSORRT:
            providers.insert(0, (TENSORRT, shared))
    try:
        session = ort.InferenceSession(path, options, providers=providers, enable_fallback=False)
    except Exception as error:  # ONNX Runtime's errors share no narrower base
        if "INVALID_PROTOBUF" in str(error) or "No graph was found" in str(error):
            raise WcnnError(f"{path}: truncated or damaged; copy or export it again") from error
        raise WcnnError(
            f"{path}: ONNX Runtime cannot load it on {provider} ({brief(error)}); "
            "export it again, or upgrade ONNX Runtime"
        ) from error
    if provider != CPU and provider not in _providers_at_work(session):
        raise WcnnError(
            f"{path}: ONNX Runtime did not put it on {provider}; install the CUDA, cuDNN and "
            "TensorRT releases that your onnxruntime-gpu was built for, or use --device cpu"
        )
    return session


def _providers_at_work(session: Any) -> set[str]:
    # A provider that fails to start is dropped with a log line. One that starts may get no nodes.
    return {part.ep_name for part in session.get_provider_graph_assignment_info()}
