"""The tables that the terminal and the page share, as plain text."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import msgspec

from wcnn_runtime.metrics.intervals import Estimate, format_interval
from wcnn_runtime.metrics.perturbations import SHIFT
from wcnn_runtime.results import LEAST_RUNS, DataSummary, ModelResult, Quality, Results, Speed

NONE = "–"
_MOST_CLASSES = 20

_Cell = Callable[[ModelResult], str | None]
_Column = tuple[str, _Cell]


@dataclass(frozen=True)
class Table:
    """Rows of text, in which a cell may have several lines."""

    title: str
    headings: list[str]
    rows: list[list[str]]
    keys: int = 1
    """How many leading columns name the rows."""


def for_display(results: Results) -> Results:
    """Drop the intervals over groups if there was only one, which shows no spread."""

    def collapsed(value: Any) -> Any:
        if isinstance(value, list):
            return list(map(collapsed, value))
        if not isinstance(value, dict):
            return value
        if set(value) == set(Estimate.__struct_fields__):
            return dict.fromkeys(value, value["value"])
        return {key: each if key == "speeds" else collapsed(each) for key, each in value.items()}

    if results.data is None or results.data.groups > 1:
        return results
    models = msgspec.convert(collapsed(msgspec.to_builtins(results.models)), list[ModelResult])
    return msgspec.structs.replace(results, models=models)


def _table(
    title: str, headings: Sequence[str], rows: Sequence[Sequence[str | None]], keys: int = 1
) -> Table:
    """Make a table without the columns that have no value in any row."""
    kept = [index for index in range(len(headings)) if any(row[index] for row in rows)]
    cells = [[NONE if row[index] is None else str(row[index]) for index in kept] for row in rows]
    return Table(title, [headings[index] for index in kept], cells, keys)


def _by_model(
    title: str, models: Sequence[ModelResult], columns: Sequence[_Column], keys: int = 1
) -> Table:
    rows = [[cell(model) or None for _, cell in columns] for model in models]
    return _table(title, [heading for heading, _ in columns], rows, keys)


def _per_batch(cell: Callable[[Speed], str | None]) -> _Cell:
    return lambda model: "\n".join(filter(None, map(cell, model.speeds)))


def _of_quality(
    pick: Callable[[Quality], Estimate | None], form: str = ".1f", scale: float = 100
) -> _Cell:
    return lambda m: format_interval(pick(m.quality) if m.quality else None, form, scale)


def _of_formula(field: str) -> _Cell:
    return lambda model: f"{getattr(model.paper_cost, field):.2f}×" if model.paper_cost else None


def _millions(field: str) -> _Cell:
    return lambda model: f"{n / 1e6:.1f}" if (n := getattr(model.counts, field, 0)) else None


def _error(accuracy: Estimate | None) -> Estimate | None:
    return accuracy and Estimate(1 - accuracy.value, 1 - accuracy.high, 1 - accuracy.low)


def milliseconds(value: float) -> str:
    return f"{value:.3f}" if value < 1 else f"{value:.2f}" if value < 100 else f"{value:.0f}"


def _whole(value: float | None) -> str | None:
    return f"{value:.0f}" if value else None


def _median(time: Estimate | None) -> str | None:
    return milliseconds(time.value) if time else None


def time_ratio(speed: Speed, unit: str = "") -> str | None:
    if speed.ratio and speed.runs < LEAST_RUNS:
        return f"{speed.ratio.value:.2f}{unit}"
    return format_interval(speed.ratio, ".2f", gap=f"{unit} ")


def _worst_class(model: ModelResult) -> str | None:
    worst = model.quality.worst_classes()[:1] if model.quality else []
    return "".join(f"{100 * each.recall.value:.1f}\n{each.name:.20}" for each in worst)


def _name(model: ModelResult) -> str:
    name = f"{model.name}\n(untrained)" if model.untrained else model.name
    return f"{name}\n(saw these images)" if model.seen_images else name


def _top5(cell: _Cell) -> _Cell:
    """Show a top-5 cell only for over five classes: with fewer, it cannot fail."""

    def shown(model: ModelResult) -> str | None:
        if not (model.quality and model.quality.top5):
            return None
        classes = model.spec.num_classes if model.spec else len(model.quality.classes)
        return cell(model) if classes > 5 or model.quality.top5.value < 1 else None

    return shown


def _mean_recall(quality: Quality) -> Estimate | None:
    """Return the mean recall, unless all classes have as many images: then it is top-1."""
    return quality.mean_recall if len({each.images for each in quality.classes}) > 1 else None


def _sustained(speed: Speed) -> str | None:
    """Return a GPU's sustained rate. On a CPU the timed calls are the same thing."""
    return _whole(speed.sustained_per_second) if speed.with_transfers_ms else None


def main_tables(results: Results) -> list[Table]:
    quality: list[_Column] = [
        ("model", _name),
        ("top-1\n%", _of_quality(lambda q: q.top1)),
        ("top-5\n%", _top5(_of_quality(lambda q: q.top5))),
        ("mean recall\n%", _of_quality(_mean_recall)),
        ("worst\nrecall %", _worst_class),
        ("stable\naccuracy %", _of_quality(lambda q: q.stable_accuracy)),
        ("flip rate\n%", _of_quality(lambda q: q.flip_rate, ".2f")),
        ("KL\nnats", _of_quality(lambda q: q.kl, ".4f", 1)),
    ]
    speed: list[_Column] = [
        ("model", _name),
        ("batch", _per_batch(lambda s: str(s.batch))),
        ("median\nms", _per_batch(lambda s: _median(s.median_ms))),
        ("p99\nms", _per_batch(lambda s: milliseconds(s.p99_ms))),
        ("with copies\nms", _per_batch(lambda s: _median(s.with_transfers_ms))),
        ("time ÷\nfirst model", _per_batch(time_ratio)),
        ("images\nper s", _per_batch(lambda s: _whole(s.images_per_second))),
        ("sustained\nper s", _per_batch(_sustained)),
        ("host\nMiB", _per_batch(lambda s: _whole(s.peak_host_mib))),
        ("GPU\nMiB", _per_batch(lambda s: _whole(s.peak_gpu_mib))),
    ]
    tables = [_by_model("Accuracy and steadiness", results.models, quality)] if results.data else []
    if any(model.comparison and model.comparison.changes for model in results.models):
        tables.append(_changes(results.models))
    if any(model.quality and model.quality.refusals for model in results.models):
        tables.append(_refusals(results.models))
    return [*tables, _by_model("Time and memory", results.models, speed, keys=2)]


def _refusals(models: list[ModelResult]) -> Table:
    rows = []
    for model in models:
        quality = model.quality
        if not (quality and quality.refusals):
            continue
        for scope, each in (("known", quality.refusals), ("of no class", model.unknown_data)):
            if each:
                shares = format_interval(each.refused, ".1f", 100)
                flips = format_interval(each.flip_rate, ".2f", 100)
                rows.append([model.name, f"{each.images} {scope}", shares, flips])
        if most := quality.most_refused():
            share = format_interval(most.refused, ".1f", 100)
            rows.append(
                [model.name, f"{most.images} {most.name:.20},\nthe most refused", share, None]
            )
    headings = ["model", "images", "called unknown\n%", "that verdict's\nflip rate %"]
    return _table("Unknown inputs (all other figures count them too)", headings, rows, keys=2)


def _changes(models: list[ModelResult]) -> Table:
    rows = [
        [
            model.name,
            f"{each.images} {scope}",
            *(format_interval(share, ".1f", 100) for share in (each.top1_before, each.top1)),
            str(each.fixes),
            str(each.regressions),
            format_interval(each.regression_rate, ".1f", 100),
        ]
        for model in models
        if (paired := model.comparison)
        for scope, each in (
            ("in all", paired.changes),
            ("of shared\nclasses", paired.shared_changes),
        )
        if each
    ]
    headings = ["model", "images", "first model's\ntop-1 %", "top-1\n%", "fixes", "regressions"]
    return _table("Fixes and regressions", [*headings, "regressions\n%"], rows, keys=2)


def detail_tables(results: Results) -> list[Table]:
    def normalised(model: ModelResult) -> str | None:
        if model.comparison is None:
            return "100" if len(results.models) > 1 else None
        return format_interval(model.comparison.normalised_flip_rate, ".1f")

    measures: list[_Column] = [
        ("model", _name),
        ("top-1\nerror %", _of_quality(lambda q: _error(q.top1))),
        ("top-5\nerror %", _top5(_of_quality(lambda q: _error(q.top5)))),
        ("ten-crop top-1\nerror %", _of_quality(lambda q: _error(q.ten_crop_top1))),
        (
            "ten-crop top-5\nerror %",
            _top5(_of_quality(lambda q: _error(q.ten_crop_top5))),
        ),
        ("normalised\nflip rate", normalised),
        ("consistency\n%", _of_quality(lambda q: q.consistency)),
    ]
    costs: list[_Column] = [
        ("model", _name),
        ("formula: FLOPs,\none Gabor channel", _of_formula("flops")),
        ("formula:\ntraining memory", _of_formula("training_memory")),
        ("graph: stem,\nM multiply-adds", _millions("stem_multiply_adds")),
        ("graph: whole,\nM multiply-adds", _millions("multiply_adds")),
        ("graph:\nM weights", _millions("weights")),
        ("measured:\nms", lambda m: milliseconds(m.speeds[0].median_ms.value)),
    ]
    tables = [_by_model("The paper's measures", results.models, measures)] if results.data else []
    tables.append(_by_model("Cost", results.models, costs))
    for model in results.models:
        if model.quality and model.quality.classes:
            tables += [_recalls(model.name, model.quality), _confusions(model.name, model.quality)]
    return tables


def _recalls(name: str, quality: Quality) -> Table:
    rows = [
        [each.name, str(each.images), _percent(each.recall), _percent(each.flip_rate)]
        for each in quality.worst_classes()[:_MOST_CLASSES]
    ]
    count = len(quality.classes)
    shown = "classes" if len(rows) == count else f"worst {len(rows)} of {count} classes"
    return _table(f"{name}: {shown}", ["class", "images", "recall %", "flip rate %"], rows)


def _confusions(name: str, quality: Quality) -> Table:
    """Make a confusion matrix, or with many or repeated class names a list of the worst."""
    labels = [each.name for each in quality.classes]
    answers = list(dict.fromkeys([*labels, *(each.answer for each in quality.confusions)]))
    if len(answers) > _MOST_CLASSES or len(set(labels)) < len(labels):
        rows = [[c.label, c.answer, str(c.images)] for c in quality.confusions[:_MOST_CLASSES]]
        return Table(f"{name}: worst confusions", ["class", "taken for", "images"], rows)
    cells = {(c.label, c.answer): c.images for c in quality.confusions}
    cells |= {(c.name, c.name): round(c.recall.value * c.images) for c in quality.classes}
    rows = [[label, *(str(cells.get((label, a), "·")) for a in answers)] for label in labels]
    return Table(f"{name}: confusion matrix", ["class ↓ answer →", *answers], rows)


def _percent(estimate: Estimate | None, form: str = ".1f") -> str | None:
    return format_interval(estimate, form, 100, " ")


def steadiness_tables(results: Results) -> list[Table]:
    data = results.data
    has_more = data is not None and data.perturbations != [SHIFT]
    tables = [_perturbations(data, results.models)] if data and has_more else []
    if any(model.quality and model.quality.sure for model in results.models):
        tables.append(_sure_answers(results.models))
    return [*tables, _clips(results)] if results.clips else tables


def _sure_answers(models: list[ModelResult]) -> Table:
    columns: list[_Column] = [
        ("model", _name),
        ("sure\n% of images", _of_quality(lambda q: q.sure.share if q.sure else None)),
        ("top-1 %\nof the sure", _of_quality(lambda q: q.sure.top1 if q.sure else None)),
        (
            "flip rate %\nof the sure",
            _of_quality(lambda q: q.sure.flip_rate if q.sure else None, ".2f"),
        ),
    ]
    sure = [model for model in models if model.quality and model.quality.sure]
    return _by_model("Sure answers (all other figures count the unsure ones too)", sure, columns)


def _perturbations(data: DataSummary, models: list[ModelResult]) -> Table:
    rows = []
    for name in data.perturbations:
        extent = data.extent(name)
        for position, model in enumerate(models):
            rate = model.quality.perturbations.get(name) if model.quality else None
            change = model.comparison.perturbations.get(name) if model.comparison else None
            rows.append(
                [
                    "" if position else f"{name}, up to {extent.largest:g} {extent.unit}",
                    model.name,
                    format_interval(rate, ".2f", 100),
                    format_interval(change.difference, "+.2f", 100) if change else None,
                    format_interval(change.ratio, ".2f") if change else None,
                    change.verdict if change else None,
                ]
            )
    headings = ["perturbation", "model", "flip rate\n%", "paired change\npoints", "÷ first\nmodel"]
    return _table("Flips under each perturbation", [*headings, "verdict"], rows, keys=2)


def _clips(results: Results) -> Table:
    rows = [
        [
            "" if position else f"{clip.name}, {clip.frames} frames",
            model.name,
            str(flicker.changes),
            _percent(flicker.rate),
            _percent(flicker.difference, "+.1f"),
            str(flicker.smoothed_changes),
            _percent(flicker.smoothed_rate),
            *(
                f"{each.median}, at most {each.longest} (of {each.changes})" if each else None
                for each in (flicker.after_cuts, flicker.after_other_changes)
            ),
        ]
        for clip in results.clips
        for position, (model, flicker) in enumerate(zip(results.models, clip.models, strict=True))
    ]
    headings = ["clip", "model", "class\nchanges", "% of frames", "paired change\npoints"]
    headings += ["smoothed\nchanges", "smoothed\n% of frames"]
    headings += ["delay after\ncuts", "delay after other\nlasting changes"]
    return _table("Flicker on video", headings, rows, keys=2)
