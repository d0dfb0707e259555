"""Pass or fail, for use in a CI job."""

from wcnn_runtime.results import Results


def failed_gates(
    results: Results, max_ms: float | None, min_top1: float | None, max_flip_rate: float | None
) -> list[str]:
    """One line for each limit that a model's point estimate breaks. Rates are in percent."""
    failures = []
    for model in results.models:
        speed, quality = model.speeds[0], model.quality
        if max_ms is not None and speed.median_ms.value > max_ms:
            failures.append(
                f"{model.name}: median latency {speed.median_ms.value:.3f} ms at batch "
                f"{speed.batch} is above --max-latency-ms {max_ms:g}"
            )
        if quality is None:
            continue
        top1, flips = (round(100 * e.value, 9) for e in (quality.top1, quality.flip_rate))
        if min_top1 is not None and top1 < min_top1:
            failures.append(f"{model.name}: top-1 {top1:.2f}% is below --min-top1 {min_top1:g}")
        if max_flip_rate is not None and flips > max_flip_rate:
            failures.append(
                f"{model.name}: flip rate {flips:.2f}% is above --max-flip-rate {max_flip_rate:g}"
            )
    return failures
