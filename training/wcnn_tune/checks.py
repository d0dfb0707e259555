"""Refusing what would fail only after the long work."""

import wcnn
from wcnn.data.datasets import LabelledImages, images_for_recall, parse_recall
from wcnn.data.roots import DataRoot
from wcnn.errors import WcnnError, counted, some
from wcnn.options import flag_name
from wcnn_tune.options import SourceOptions, TuneOptions
from wcnn_tune.splits import Dataset, rarest
from wcnn_tune.state import TrainingPlan

LEAST_IN_CLASS = 5
LEAST_TO_DISTIL = 200


def check_options(options: TuneOptions, dataset: Dataset) -> None:
    options.bench(perturb=options.perturb)
    classes = dataset.images.class_names()
    if options.recall is not None and not dataset.images.is_labelled:
        raise WcnnError(f"{options.data}: --recall needs a folder for each class")
    if options.source is not None:
        return
    for name in options.given(SourceOptions):
        raise WcnnError(f"{flag_name(name)} describes a SOURCE, and none is given")
    if len(classes) < 2:
        raise WcnnError(
            f"{options.data}: training needs a folder for each of two classes or more; "
            "without labels, give a model as the SOURCE"
        )
    if not dataset.of("train"):
        raise WcnnError(f"{options.data}: has no train/; add one, or give a model as the SOURCE")
    name, count = rarest(dataset.of("train"))
    if count < LEAST_IN_CLASS:
        raise WcnnError(
            f"{options.data}: the class {name!r} has {counted(count, 'image')}, and training, "
            f"choosing and proving need {LEAST_IN_CLASS}; add more"
        )


def check_source(
    options: TuneOptions, dataset: Dataset, source: wcnn.ModelCard, trains: bool
) -> None:
    if source.export and source.export.operating_point:
        raise WcnnError(
            f"{options.source}: has an operating point, which a lock or INT8 would undo; "
            "give the model from before it, and --recall here"
        )
    if not (new := dataset.new_to(source)):
        return
    if not trains:
        raise WcnnError(
            f"{options.data}: {options.source} does not know the class {some(new)}. Its classes "
            f"are {some(source.classes)}. To learn a new one, tuning needs torch, and "
            f"{LEAST_IN_CLASS} images to train on of each class, old and new"
        )
    if options.recall is not None:
        raise WcnnError(f"--recall cannot be set on {options.source}, which lacks {some(new)}")


def check_training(options: TuneOptions, training: TrainingPlan | None) -> None:
    for name in options.flags("backbones", "unlabelled") if training is None else ():
        raise WcnnError(
            f"{flag_name(name)} is for training, which needs torch and {LEAST_IN_CLASS} labelled "
            f"images of each of the SOURCE's classes, or {LEAST_TO_DISTIL} without labels"
        )
    if options.unlabelled is not None:
        DataRoot(options.unlabelled).to_learn_from(labelled=False)


def check_parts(
    options: TuneOptions,
    parts: dict[str, LabelledImages],
    source: wcnn.ModelCard | None,
    recall: tuple[str, float] | None,
) -> None:
    choose = parts["choose"]
    if source and source.unsure and len(choose) * min(share := source.unsure.share, 1 - share) < 1:
        raise WcnnError(
            f"{options.data}: {len(choose)} images to choose on are too few to set the source's "
            f"share of unsure answers, {share:g}, anew; add images"
        )
    if not choose.is_labelled:
        return
    learned = parts["train"].class_names() if "train" in parts else ()
    classes = learned or (source.classes if source else ())
    for part in parts.values():
        part.targets(classes, str(options.source or "the part to train on"))
    if recall:
        name, share = recall
        count = int((choose.targets(classes, "") == classes.index(name)).sum())
        if count < (needed := images_for_recall(share)):
            raise WcnnError(
                f"{options.data}: --recall {options.recall} needs {needed} images of {name} to "
                f"choose on, and there are {count}; add images or a val/, or ask for less"
            )


def required_recall(
    options: TuneOptions, dataset: Dataset, source: wcnn.ModelCard | None
) -> tuple[str, float] | None:
    if options.recall is None:
        return None
    classes = source.classes if source else dataset.images.class_names()
    position, share = parse_recall(options.recall, classes)
    return classes[position], share
