"""Checks a request for a conversion, before any work, and takes it through its phases."""

from dataclasses import dataclass
from pathlib import Path

from wcnn.errors import BadImageError, WcnnError
from wcnn.interrupts import stop_requests
from wcnn.nn.checkpoint import write_checkpoint
from wcnn.options import checked
from wcnn.progress import log
from wcnn_convert.held_out import CONVERTED, HeldOutScores
from wcnn_convert.learning import create_students, learn, write_students
from wcnn_convert.measuring import measure_source, measure_students
from wcnn_convert.options import ConvertOptions
from wcnn_convert.run import Conversion
from wcnn_convert.source import load_resnet
from wcnn_convert.state import ConversionFolder
from wcnn_runtime.results import Verdict


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """What ``convert`` returns: the paths of its checkpoints, and whether it helped.

    Example:
        >>> Outcome(checkpoint="run/model.safetensors").verdict
        'cannot tell'
    """

    checkpoint: Path
    control: Path | None = None
    verdict: Verdict = "cannot tell"
    """Of the converted network against the source, on held-out images."""
    strays: bool = False
    """Whether it changes more of the source's answers than a shift does."""


def convert(options: ConvertOptions) -> Outcome:
    """Make a pretrained ResNet steadier within a time budget, or with ``minutes=0`` import it.

    Raises:
        WcnnError: If the source is no standard ResNet, the images or the minutes are too few,
            ``out`` holds another run, or a signal stops it. ``resume=True`` then goes on.

    Example:
        >>> torch.save(wcnn.create_model("resnet18", 3).state_dict(), "net.pth")
        >>> outcome = convert(ConvertOptions(source="net.pth", out="imported", minutes=0))
        >>> wcnn.load(outcome.checkpoint).spec.name
        'resnet18'
    """
    return run_conversion(checked("options", options, ConvertOptions))[0]


def run_conversion(options: ConvertOptions) -> tuple[Outcome, HeldOutScores | None]:
    folder = ConversionFolder(options.out)
    if options.resume:
        folder.read_last()
    else:
        folder.check_unused()
    if options.minutes == 0:
        return Outcome(checkpoint=_import_unchanged(options, folder)), None
    run = Conversion(options, folder)
    with folder.locked(), stop_requests() as run.stop:
        _finish(run)
    scores = HeldOutScores(run.state.answers)
    return Outcome(
        checkpoint=folder.best,
        control=folder.control if run.state.settings.control else None,
        verdict=scores.verdict(),
        strays=scores.strays(CONVERTED),
    ), scores


def _finish(run: Conversion) -> None:
    last = run.begin()
    state, run.students = run.state, create_students(run, last)
    log.info(
        f"Converting {run.source.card.source} to {run.students[CONVERTED].model.spec.name} "
        f"on {run.device.type} in {state.settings.minutes:g} minutes, "
        f"from {len(run.images.learning)} images in {run.images.folder}."
        + (f" Resuming after {state.steps} steps." if last else "")
    )
    if last is None:
        state.learning_window = measure_source(run)
    try:
        # Once a student is being measured, learning is over.
        if is_learning := CONVERTED not in state.answers:
            learn(run, *state.learning_window)
        write_students(run, again=is_learning)
        measure_students(run)
    except BadImageError:
        run.save()
        raise
    run.save()
    skipped = f", and skipped {len(state.skipped)} damaged images" if state.skipped else ""
    log.info(f"Took {state.steps} steps in {state.seconds / 60:.1f} minutes{skipped}.")


def _import_unchanged(options: ConvertOptions, folder: ConversionFolder) -> Path:
    if options.control or options.stem == "cwcnn" or options.resume:
        raise WcnnError("--minutes 0 changes nothing, so drop --control, --stem and --resume")
    source = load_resnet(options)
    with folder.locked():
        folder.check_unused()
        write_checkpoint(folder.best, source.card, source.state_dict())
    log.info(f"Imported {source.spec.name} unchanged: {folder.best}")
    return folder.best
