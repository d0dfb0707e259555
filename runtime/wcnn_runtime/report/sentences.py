"""What the terminal and the page conclude, and what they say the figures were measured on."""

from collections.abc import Iterator
from dataclasses import dataclass

from wcnn.card import Preprocessing
from wcnn.data.transforms import uncropped_size
from wcnn.errors import counted, some
from wcnn_runtime.bench.gates import more_flicker
from wcnn_runtime.metrics import intervals
from wcnn_runtime.metrics.intervals import Estimate, format_interval
from wcnn_runtime.metrics.perturbations import SHIFT
from wcnn_runtime.report.tables import milliseconds, time_ratio
from wcnn_runtime.results import (
    LASTING_FRAMES,
    Comparison,
    DataSummary,
    ModelResult,
    Results,
    Verdict,
)

_MOST_NAMED = 5


@dataclass(frozen=True)
class Finding:
    verdict: str
    headline: str
    evidence: str


def findings(results: Results) -> list[Finding]:
    """Draw a conclusion for each model. Accuracy always stands beside steadiness."""
    compared = [_against_baseline(results, index) for index in range(1, len(results.models))]
    return compared or [_alone(results.models[0])]


def _against_baseline(results: Results, index: int) -> Finding:
    model = results.models[index]
    baseline = results.models[0].name
    speed = model.speeds[0]
    time = f"{time_ratio(speed, '×')} the time at batch {speed.batch}"
    clips = list(more_flicker(results, index))
    flicker = f" It flickers more on {some(clips)}." if clips else ""
    if (compared := model.comparison) is None:
        headline = f"{model.name} takes {time} of {baseline}.{flicker}"
        evidence = "A verdict on steadiness and accuracy needs --data."
        return Finding("less steady" if clips else "cannot tell", headline, evidence)
    headline = f"{_steadiness(model.name, compared)}; {_accuracy(compared)}.{flicker}"
    if results.unfinished:
        headline = f"Unfinished, on the first images only: {headline}"
    changes = f"flip rate {_points(compared.flip_rate_difference, compared.verdict)}"
    if compared.top1_difference:
        changes += f", top-1 {_points(compared.top1_difference, compared.accuracy_verdict)}"
    for loss in compared.recall_losses[:_MOST_NAMED]:
        changes += f", recall of {loss.name!r} {100 * loss.difference:+.1f} points"
    evidence = f"Paired over images: {changes}. It takes {time}."
    verdicts = {compared.verdict, *(each.verdict for each in compared.perturbations.values())}
    if verdicts == {"cannot tell"} and results.data and results.data.groups > 1:
        needed = intervals.required_sample_size(compared.flip_rate_difference, results.data.images)
        evidence += (
            f" About {needed:,} images would settle it." if needed else " They flip alike here."
        )
    is_less_accurate = compared.recall_losses or compared.accuracy_verdict == "less accurate"
    has_loss = is_less_accurate or clips or "less steady" in verdicts
    is_mixed = has_loss and compared.verdict != "less steady"
    return Finding("mixed" if is_mixed else compared.verdict, headline, evidence)


def _steadiness(name: str, compared: Comparison) -> str:
    """Give the mean's verdict if it holds for every perturbation, and else name each."""
    under: dict[Verdict, list[str]] = {"steadier": [], "less steady": [], "cannot tell": []}
    for perturbation, change in compared.perturbations.items():
        under[change.verdict].append(perturbation)
    clear = [(verdict, ", ".join(names)) for verdict, names in list(under.items())[:2] if names]
    # One gain among many tests may be chance, so it is named only beside a loss or a clear mean.
    is_telling = under["less steady"] or compared.verdict != "cannot tell"
    if clear and is_telling and len(under[compared.verdict]) < len(compared.perturbations):
        (verdict, names), *other = clear
        but = "".join(f", but {verdict} under {names}" for verdict, names in other)
        return f"{name} is {verdict} than {compared.baseline} under {names}{but}"
    if compared.verdict == "cannot tell":
        return f"Cannot tell whether {name} is steadier than {compared.baseline}"
    return f"{name} is {compared.verdict} than {compared.baseline}"


def _accuracy(compared: Comparison) -> str:
    if compared.top1_difference is None:
        return "accuracy needs labels"
    names = some([each.name for each in compared.recall_losses], _MOST_NAMED)
    if compared.accuracy_verdict == "cannot tell":
        return (
            f"it has a lower recall of {names}" if names else "accuracy shows no clear difference"
        )
    joint = "but" if compared.accuracy_verdict == "more accurate" else "and"
    recall = f", {joint} has a lower recall of {names}" if names else ""
    return f"it is {compared.accuracy_verdict}{recall}"


def _points(change: Estimate, verdict: str) -> str | None:
    # Older results may hold an interval that too few images stand behind.
    if verdict == "cannot tell" and change.low < change.high:
        change = intervals.including_zero(change)
    return format_interval(change, "+.2f", 100, " points ")


def _alone(model: ModelResult) -> Finding:
    speed = model.speeds[0]
    headline = f"{model.name} takes {milliseconds(speed.median_ms.value)} ms at batch {speed.batch}"
    if model.quality is not None:
        quality = model.quality
        accuracy = f"{quality.top1.value:.1%} top-1 and " if quality.top1 else ""
        headline += f", with {accuracy}{quality.flip_rate.value:.1%} flips"
    return Finding("cannot tell", f"{headline}.", "A verdict needs a second model.")


def _crop(kind: Preprocessing) -> str:
    size, whole = ("{}×{}".format(*each) for each in (kind.crop_size, uncropped_size(kind)))
    if kind.whole_frame and size == whole:
        return f"the whole frame at {size}"
    how = "stretched to" if kind.whole_frame else "resized to cover"
    return f"the central {size} of the image {how} {whole}"


def _perturbations(data: DataSummary) -> str:
    kind = "whole-pixel diagonal shifts" if data.quick else "shifts"
    shifts = f"{kind} up to {data.max_shift_px} px"
    names = ", ".join(shifts if name == SHIFT else name for name in data.perturbations)
    return names if data.perturbations == [SHIFT] else f"flips and KL are means over {names}"


def _images(data: DataSummary, is_unfinished: bool) -> str:
    text = f"{data.images} images from {data.folder}"
    if data.split:
        text += f" (the {data.split} split)"
    if data.test_share:
        text += f" (the unseen {data.test_share:.0%})"
    if data.left_out:
        text += f", less {data.left_out} learned from or copied"
    if data.groups < data.images:
        text += f", in {counted(data.groups, 'group')} of near copies, which the intervals count"
    if data.images + data.skipped < data.available:
        text += f", of {data.available}" if is_unfinished else f", sampled from {data.available}"
    if data.rebalanced:
        text += " with the classes made more even than they are there"
    if data.skipped:
        text += f", {data.skipped} damaged ones skipped"
    if data.ignored:
        text += f", {data.ignored} other files ignored"
    return f"{text}; {_perturbations(data)}; {data.engine_share:.0%} of the time in the engines."


def conditions(results: Results) -> list[str]:
    """Say what the figures were measured on, a sentence at a time."""
    lines = [f"Unfinished: {results.unfinished}."] if results.unfinished else []
    lines += _timing_conditions(results)
    if results.data:
        lines += _data_conditions(results.data, results.models, bool(results.unfinished))
    for model in results.models:
        lines += _model_conditions(model)
    if results.clips:
        lines.append(
            "On video, intervals are over stretches of frames. Delays are in frames: the median "
            f"and the longest, over changes that last for {LASTING_FRAMES}."
        )
    if skipped := results.skipped_clips:
        lines.append(f"{len(skipped)} damaged clips were skipped: {some(skipped)}.")
    scope = " They cover the choice of images, not the luck of training." if results.data else ""
    if results.data and results.data.groups == 1:
        scope = " One image, or one group, gives none."
    return [*lines, f"Brackets are 95% intervals.{scope}"]


def _model_conditions(model: ModelResult) -> Iterator[str]:
    if model.quality and (answer := model.quality.only_answer):
        yield f"{model.name} gave the same answer, {answer!r}, throughout: its flips say nothing."
    if model.quality and (faults := model.quality.faults()):
        yield f"{model.name} is unfit to ship: {', and '.join(faults)}."
    if model.quality and (lacking := model.quality.lacking_classes):
        yield f"{model.name} lacks the class {some(lacking)}, whose images count as wrong for it."
    if model.source_licence:
        yield f"{model.name} inherits the licence of {model.source}: {model.source_licence}."
    if lock := model.phase_lock:
        yield (
            f"{model.name} has a phase lock, with a margin of {lock.margin} px and a cutoff of "
            f"{lock.cutoff:g}."
        )
    if frame := model.export and model.export.frame:
        yield f"{model.name} takes raw {frame[0]}×{frame[1]} frames; its time includes the resize."
    if point := model.export and model.export.operating_point:
        classes = model.quality.classes if model.quality else []
        recall = next((each.recall for each in classes if each.name == point.label), None)
        here = f", and has {format_interval(recall, '.1f', 100, '% ')} here" if recall else ""
        wanted = f"a recall of {100 * point.target:g}% for {point.label!r}"
        yield f"{model.name} is set to {wanted}{here}."


def _timing_conditions(results: Results) -> Iterator[str]:
    machine = results.machine
    providers = {model.provider for model in results.models}
    ran = ", ".join(f"{m.name} on {m.provider}" for m in results.models)
    hardware = " and ".join(filter(None, (machine.gpu, machine.cpu)))
    calls = ", ".join(f"{speed.runs} at batch {speed.batch}" for speed in results.models[0].speeds)
    yield (
        f"Ran on {hardware}: {ran if len(providers) > 1 else results.models[0].provider}, "
        f"threads: {results.threads or f'all {machine.cores} cores'}. "
        f"Timed calls, interleaved: {calls}."
    )
    for model in results.models:
        least, most = model.batch_range or (0, 0)
        if most and any(not least <= speed.batch <= most for speed in model.speeds):
            yield (
                f"{model.name} takes {least} to {most} images a call: "
                "other batches are padded or split."
            )
        if model.cuda_graphs is False:
            yield f"{model.name} could not be captured as a CUDA graph, and ran without."
    if machine.gpu and len(providers) > 1:
        yield "ONNX Runtime's GPU times include its host overhead; native engines' do not."


def _data_conditions(
    data: DataSummary, models: list[ModelResult], is_unfinished: bool
) -> Iterator[str]:
    yield _images(data, is_unfinished)
    inputs = [model.preprocessing for model in models if model.preprocessing]
    if any(model.quality and model.quality.top1 for model in models):
        yield f"Accuracy is of one view: {'; '.join(dict.fromkeys(map(_crop, inputs)))}."
    if len(set(map(uncropped_size, inputs))) > 1:
        yield (
            f"Pixels are those of {models[0].name}; all models see the scene change alike."
            if data.same_movement
            else "Warning: shifts are in each model's own pixels, which favours a larger input."
        )
    untested = dict.fromkeys(tuple(m.quality.untested_classes) for m in models if m.quality)
    for names in filter(None, untested):
        yield f"There were no images of {some(names)}."
    for model in models:
        if model.seen_images:
            seen = f"trained or validated on {model.seen_images} of them"
            yield f"{model.name} {seen}, so its figures are too good."
