"""Running and measuring exported models, without torch. The names in ``__all__`` are public."""

from wcnn_runtime.benchmarking import benchmark
from wcnn_runtime.engines.opening import open_engine
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.options import BenchOptions
from wcnn_runtime.prediction import Predictions, predict
from wcnn_runtime.report.page import write_report
from wcnn_runtime.results import Results, load_results, save_results

__all__ = [
    "BenchOptions",
    "Engine",
    "Predictions",
    "Results",
    "benchmark",
    "load_results",
    "open_engine",
    "predict",
    "save_results",
    "write_report",
]
