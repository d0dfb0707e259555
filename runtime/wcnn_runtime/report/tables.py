"""The tables and sentences that the terminal and the page share, as plain text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from wcnn.card import Preprocessing
from wcnn.data.transforms import uncropped_size
from wcnn_runtime.cost.graph_counts import GraphCounts
from wcnn_runtime.cost.paper_cost import PaperCost
from wcnn_runtime.intervals import Estimate
from wcnn_runtime.results import ModelResult, Quality, Results, Speed

_NONE = "–"

_Cell = Callable[[ModelResult], str | None]
_Column = tuple[str, _Cell]


@dataclass(frozen=True)
class Table:
    """One row for each model. A cell may have several lines."""

    title: str
    headings: list[str]
    rows: list[list[str]]


def interval(estimate: Estimate | None, form: str, scale: float = 1, gap: str = "\n") -> str | None:
    if estimate is None:
        return None
    value, low, high = (
        format(scale * x, form) for x in (estimate.value, estimate.low, estimate.high)
    )
    return f"{value}{gap}[{low}, {high}]"


def _table(title: str, models: Sequence[ModelResult], columns: Sequence[_Column]) -> Table:
    """Columns in which no model has a value are left out."""
    cells = {heading: [cell(model) for model in models] for heading, cell in columns}
    kept = {heading: column for heading, column in cells.items() if any(column)}
    rows = [[cell or _NONE for cell in row] for row in zip(*kept.values(), strict=True)]
    return Table(title, list(kept), rows)


def _per_batch(cell: Callable[[Speed], str | None]) -> _Cell:
    return lambda model: "\n".join(filter(None, map(cell, model.speeds)))


def _of_quality(
    pick: Callable[[Quality], Estimate | None], form: str = ".1f", scale: float = 100
) -> _Cell:
    return lambda model: interval(pick(model.quality), form, scale) if model.quality else None


def _of_formula(pick: Callable[[PaperCost], float]) -> _Cell:
    return lambda model: f"{pick(model.paper_cost):.2f}×" if model.paper_cost else None


def _of_graph(pick: Callable[[GraphCounts], int | None]) -> _Cell:
    return lambda model: f"{n / 1e6:.1f}" if model.counts and (n := pick(model.counts)) else None


def _error(accuracy: Estimate | None) -> Estimate | None:
    return accuracy and Estimate(1 - accuracy.value, 1 - accuracy.high, 1 - accuracy.low)


def _ms(value: float) -> str:
    return f"{value:.3f}" if value < 1 else f"{value:.2f}" if value < 100 else f"{value:.0f}"


def _median(time: Estimate | None) -> str | None:
    return _ms(time.value) if time else None


def _name(model: ModelResult) -> str:
    return (
        model.name
        + "\n(untrained)" * model.untrained
        + "\n(saw these images)" * bool(model.seen_images)
    )


def main_table(results: Results) -> Table:
    columns: list[_Column] = [
        ("model", _name),
        ("top-1\n%", _of_quality(lambda q: q.top1)),
        ("top-5\n%", _of_quality(lambda q: q.top5)),
        ("flip rate\n%", _of_quality(lambda q: q.flip_rate, ".2f")),
        ("KL\nnats", _of_quality(lambda q: q.kl, ".4f", 1)),
        ("batch", _per_batch(lambda s: str(s.batch))),
        ("median\nms", _per_batch(lambda s: _median(s.median_ms))),
        ("p99\nms", _per_batch(lambda s: _ms(s.p99_ms))),
        ("with copies\nms", _per_batch(lambda s: _median(s.with_transfers_ms))),
        ("time ÷\nfirst model", _per_batch(lambda s: interval(s.ratio, ".2f", gap=" "))),
        ("images\nper s", _per_batch(lambda s: f"{s.images_per_second:.0f}")),
        ("host\nMiB", _per_batch(lambda s: f"{s.peak_host_mib:.0f}")),
        ("GPU\nMiB", _per_batch(lambda s: f"{s.peak_gpu_mib:.0f}" if s.peak_gpu_mib else None)),
    ]
    return _table("Results", results.models, columns)


def detail_tables(results: Results) -> list[Table]:
    def normalised(model: ModelResult) -> str | None:
        if model.comparison is None:
            return "100" if len(results.models) > 1 else None
        return interval(model.comparison.normalised_flip_rate, ".1f")

    measures: list[_Column] = [
        ("model", _name),
        ("top-1\nerror %", _of_quality(lambda q: _error(q.top1))),
        ("top-5\nerror %", _of_quality(lambda q: _error(q.top5))),
        ("ten-crop top-1\nerror %", _of_quality(lambda q: _error(q.ten_crop_top1))),
        ("ten-crop top-5\nerror %", _of_quality(lambda q: _error(q.ten_crop_top5))),
        ("normalised\nflip rate", normalised),
        ("consistency\n%", _of_quality(lambda q: q.consistency)),
    ]
    costs: list[_Column] = [
        ("model", _name),
        ("formula: FLOPs,\none Gabor channel", _of_formula(lambda c: c.flops)),
        ("formula:\ntraining memory", _of_formula(lambda c: c.training_memory)),
        ("graph: stem,\nM multiply-adds", _of_graph(lambda c: c.stem_multiply_adds)),
        ("graph: whole,\nM multiply-adds", _of_graph(lambda c: c.multiply_adds)),
        ("graph:\nM weights", _of_graph(lambda c: c.weights)),
        ("measured:\nms", lambda m: _ms(m.speeds[0].median_ms.value)),
    ]
    tables = [_table("The paper's measures", results.models, measures)] if results.data else []
    return [*tables, _table("Cost", results.models, costs)]


@dataclass(frozen=True)
class Finding:
    verdict: str
    headline: str
    evidence: str


def findings(results: Results) -> list[Finding]:
    """What to conclude of each model. Accuracy always stands beside steadiness."""
    baseline, *others = results.models
    return [_against(model, baseline) for model in others] or [_alone(baseline)]


def _against(model: ModelResult, baseline: ModelResult) -> Finding:
    speed, compared = model.speeds[0], model.comparison
    time = f"{interval(speed.ratio, '.2f', gap='× ')} the time at batch {speed.batch}"
    if compared is None:
        headline = f"{model.name} takes {time} of {baseline.name}."
        return Finding("cannot tell", headline, "Steadiness and accuracy need --data.")
    headline = f"{model.name} is {compared.verdict} than {baseline.name}"
    if compared.verdict == "cannot tell":
        headline = f"Cannot tell whether {model.name} is steadier than {baseline.name}"
    accuracy = {
        "more accurate": "; it is more accurate.",
        "less accurate": "; it is less accurate.",
        "cannot tell": "; accuracy shows no clear difference.",
    }[compared.accuracy_verdict]
    flips = interval(compared.flip_rate_difference, "+.2f", 100, " points ")
    top1 = interval(compared.top1_difference, "+.2f", 100, " points ")
    evidence = f"Paired over images: flip rate {flips}, top-1 {top1}. It takes {time}."
    return Finding(compared.verdict, headline + accuracy, evidence)


def _alone(model: ModelResult) -> Finding:
    speed = model.speeds[0]
    headline = f"{model.name} takes {_ms(speed.median_ms.value)} ms at batch {speed.batch}"
    if model.quality is not None:
        quality = model.quality
        headline += f", with {quality.top1.value:.1%} top-1 and {quality.flip_rate.value:.1%} flips"
    return Finding("cannot tell", f"{headline}.", "A verdict needs a second model.")


def _crop(kind: Preprocessing) -> str:
    size, whole = ("{}×{}".format(*each) for each in (kind.size, uncropped_size(kind)))
    if kind.whole_frame and size == whole:
        return f"the whole frame at {size}"
    how = "stretched to" if kind.whole_frame else "resized to cover"
    return f"the central {size} of the image {how} {whole}"


def conditions(results: Results) -> list[str]:
    """What the figures were measured on."""
    machine, data = results.machine, results.data
    providers = {model.provider for model in results.models}
    ran = ", ".join(f"{m.name} on {m.provider}" for m in results.models)
    hardware = " and ".join(filter(None, (machine.gpu, machine.cpu)))
    calls = ", ".join(f"{speed.runs} at batch {speed.batch}" for speed in results.models[0].speeds)
    lines = [
        f"Ran on {hardware}: {ran if len(providers) > 1 else providers.pop()}, "
        f"threads: {results.threads or 'all cores'}. Timed calls, interleaved: {calls}."
    ]
    for model in results.models:
        least, most = model.batch_range or (0, 0)
        if most and any(not least <= speed.batch <= most for speed in model.speeds):
            lines.append(
                f"{model.name} takes {least} to {most} images a call: "
                "other batches are padded or split."
            )
    if machine.gpu and len(providers) > 1:
        lines.append("ONNX Runtime's GPU times include its host overhead; native engines' do not.")
    if data is not None:
        sampled = data.images + data.skipped < data.available
        lines.append(
            f"{data.images} images from {data.folder}"
            + (f" (the {data.split} split)" if data.split else "")
            + (f" (the unseen {data.test_share:.0%})" if data.test_share else "")
            + (f", sampled from {data.available}" if sampled else "")
            + (f", {data.skipped} damaged ones skipped" if data.skipped else "")
            + f"; {'whole-pixel diagonal ' * data.quick}shifts up to {data.max_shift_px} px; "
            + f"{data.engine_share:.0%} of the time in the engines."
        )
        kinds = [model.preprocessing for model in results.models if model.preprocessing]
        crops = dict.fromkeys(map(_crop, kinds))
        lines.append(f"Accuracy is of one view: {'; '.join(crops)}.")
        lines += [
            f"{model.name} trained on {model.seen_images} of them, so its figures are too good."
            for model in results.models
            if model.seen_images
        ]
    scope = " They cover the choice of images, not the luck of training." if data else ""
    return [*lines, f"Brackets are 95% intervals.{scope}"]
