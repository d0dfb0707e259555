"""Time and memory of several engines at each batch size."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from wcnn_runtime.cost.memory import measure_peaks
from wcnn_runtime.cost.timing import median_ms, noise_images, time_interleaved
from wcnn_runtime.engines.protocol import Engine
from wcnn_runtime.options import BenchOptions, EngineOptions
from wcnn_runtime.results import Speed


def measure_speeds(
    engines: Sequence[Engine], files: Sequence[Path], options: BenchOptions
) -> list[list[Speed]]:
    peaks = [
        measure_peaks(file, options.batches, alike)
        for engine, file in zip(engines, files, strict=True)
        for alike in [EngineOptions.taken_from(vars(options) | {"device": engine.info.device})]
    ]
    speeds: list[list[Speed]] = [[] for _ in engines]
    for batch in dict.fromkeys(options.batches):
        timers = [engine.timer(noise_images(batch, engine.info.input_size)) for engine in engines]
        measured = time_interleaved(timers, options.runs, f"Timing batch {batch}")
        for index, samples in enumerate(measured):
            median, transfers = samples.median(), samples.with_transfers
            speeds[index].append(
                Speed(
                    batch=batch,
                    runs=samples.compute.size,
                    median_ms=median,
                    p99_ms=float(np.quantile(samples.compute, 0.99)),
                    images_per_second=1000 * batch / median.value,
                    with_transfers_ms=None if transfers is None else median_ms(transfers),
                    ratio=samples.ratio_to(measured[0]) if index else None,
                    peak_host_mib=peaks[index][batch].host_mib,
                    peak_gpu_mib=peaks[index][batch].gpu_mib,
                )
            )
    return speeds
