"""One table of the images that deserve a look, which the private page and its CSV both show."""

from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cache
from typing import Literal, NamedTuple

from wcnn.data.datasets import LabelledImages
from wcnn.data.folders import canonical
from wcnn.data.groups import with_groups
from wcnn.data.label_files import DOUBTED
from wcnn.data.roots import DataRoot
from wcnn.data.selections import read_selection
from wcnn.io.spreadsheets import as_text, encode_csv
from wcnn_runtime import Predictions, open_engine, predict
from wcnn_tune.report.summary import Summary
from wcnn_tune.selection import CompletedTrial
from wcnn_tune.splits import Dataset

Kind = Literal["wrong", "doubtful", "copies", "flips", "refused", "changes"]
_MOST_CLASSIFIED = 2500  # of each part


class Finding(NamedTuple):
    kind: Kind
    file: str
    label: str
    """Its class, or without labels the answer that it had first."""
    answer: str
    """The other class in question."""
    note: str


@dataclass(frozen=True)
class Findings:
    rows: list[Finding]
    """Within each kind, the most telling first."""
    answers: Counter[tuple[str, str]]
    """The written model's, by label and answer, on labelled images that it has not learned."""
    proof_files: set[str]


def find(summary: Summary) -> Findings:
    builder = summary.builder
    parts = {name: _images(summary, name) for name in builder.plan.parts}
    baseline, proven, winner = summary.completed[0], summary.proven, summary.winner

    @cache
    def answers_of(name: str, part: str) -> list[_Answer]:
        trial = next(each for each in summary.completed if each.name == name)
        return _classify(summary, trial, parts[part].balanced_sample(_MOST_CLASSIFIED, 0))

    answers = answers_of(winner.name, "prove")
    if not winner.candidate.refits:  # which has learned from those to choose on
        answers = answers + answers_of(winner.name, "choose")
    rows = [*_wrong(answers), *_refused(answers), *_flipping(summary)]
    if proven.name != baseline.name:
        rows += _changes(answers_of(baseline.name, "prove"), answers_of(proven.name, "prove"))
    if builder.audited.exists():
        rows += doubtful(read_selection(builder.audited))
    depth = summary.winner.measured.quality.preprocessing.depth
    rows += (row for images in parts.values() for row in conflicting_copies(images, depth))
    counts = Counter((each.label, each.answer) for each in answers if each.label)
    return Findings(rows, counts, set(parts["prove"].files))


def _images(summary: Summary, part: str) -> LabelledImages:
    root = DataRoot(summary.builder.part(part))
    return root.images(root.choose("train"))


class _Answer(NamedTuple):
    file: str
    label: str
    answer: str
    probability: float
    refusal: float
    """Its unknown score ÷ the threshold, if it is refused."""


def _classify(summary: Summary, trial: CompletedTrial, images: LabelledImages) -> list[_Answer]:
    builder = summary.builder
    with open_engine(builder.file(trial.candidate), device=builder.options.device) as engine:
        found: Predictions = predict(engine, images.paths(), top=1)
        assert engine.info.card is not None
        classes = engine.info.card.classes
    labels = images.labels
    if images.is_labelled and images.labels_are_positions(classes):
        labels = tuple(classes[k] for k in images.targets(classes, trial.name))
    return [
        _Answer(
            file,
            label,
            each.top[0].label,
            each.top[0].probability,
            each.unknown * (each.unknown_score or 0) / (found.unknown_above or 1),
        )
        for file, label, each in zip(images.files, labels, found.predictions, strict=True)
    ]


def _wrong(answers: list[_Answer]) -> Iterator[Finding]:
    for each in sorted(answers, key=lambda each: -each.probability):
        if each.label not in ("", each.answer):
            yield Finding("wrong", *each[:3], f"{each.probability:.0%} sure")


def _refused(answers: list[_Answer]) -> Iterator[Finding]:
    for each in sorted((a for a in answers if a.refusal), key=lambda each: -each.refusal):
        yield Finding("refused", *each[:3], f"{each.refusal:.2f} times the threshold")


def _changes(before: list[_Answer], after: list[_Answer]) -> Iterator[Finding]:
    """With labels, only those count that the baseline had right."""
    for old, new in sorted(zip(before, after, strict=True), key=lambda pair: -pair[0].probability):
        if old.answer != new.answer and new.label in ("", old.answer):
            yield Finding("changes", old.file, old.answer, new.answer, "")


def _flipping(summary: Summary) -> Iterator[Finding]:
    files = {canonical(file): file for file in _images(summary, "prove").files}
    for each in summary.written.quality.least_steady:
        pair = (each.after, each.before) if each.after == each.label else (each.before, each.after)
        yield Finding("flips", files[each.file], *pair, f"under {each.direction}")


def doubtful(audited: LabelledImages) -> list[Finding]:
    """List the images to which the probe gives another class, by its lead over the label."""
    rows = []
    for file, label, answer in zip(audited.files, audited.labels, audited.answers, strict=True):
        (best, most), own = next(iter(answer.items())), answer.get(label, 0)
        if most > own:
            note = f"{most:.0%} against {own:.0%}"
            rows.append((own - most, Finding("doubtful", file, label, best, note)))
    return [row for _, row in sorted(rows)]


def conflicting_copies(images: LabelledImages, depth: int | None) -> Iterator[Finding]:
    """List near copies with different labels. Subfolders form groups too, so those are searched."""
    mixed = images.subset(k for rows in _mixed(images, images.groups) for k in rows)
    if not mixed:
        return
    mixed = with_groups(replace(mixed, groups=()), depth)
    for rows in _mixed(mixed, mixed.copies):
        firsts = {mixed.labels[k]: k for k in reversed(rows)}
        for k in rows:
            other = next(first for label, first in firsts.items() if label != mixed.labels[k])
            note = f"a near copy of {canonical(mixed.files[other])}"
            yield Finding("copies", mixed.files[k], mixed.labels[k], mixed.labels[other], note)


def _mixed(images: LabelledImages, groups: tuple[int, ...]) -> list[list[int]]:
    members = defaultdict(list)
    for k, group in enumerate(groups):
        members[group].append(k)
    return [rows for rows in members.values() if len({images.labels[k] for k in rows}) > 1]


def as_label_file(findings: Findings, dataset: Dataset) -> bytes:
    """List every image with the label that it has, the doubtful ones first."""
    suspects = (row for row in findings.rows if row.kind in ("doubtful", "copies"))
    doubts: dict[str, Finding] = {}
    for row in (each for each in suspects if each.file not in findings.proof_files):
        doubts.setdefault(row.file, row)
    labels = dict(zip(dataset.images.files, dataset.images.labels, strict=True))
    table = [["file", "label", DOUBTED, "suggested", "reason"]]
    for file in dict.fromkeys([*doubts, *labels]):
        mark = "yes" if file in doubts or file in dataset.doubted else "no"
        advice = (doubts[file].answer, doubts[file].note) if file in doubts else ("", "")
        table.append(list(map(as_text, (canonical(file), labels[file], mark, *advice))))
    return encode_csv(table)
