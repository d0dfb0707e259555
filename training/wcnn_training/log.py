"""A run's log: its setup, a line for each epoch, and its result."""

from collections import Counter

from wcnn.errors import warn
from wcnn.progress import log
from wcnn_training.data.views import MAX_PADDING, MAX_SHIFT, MAX_ZOOM
from wcnn_training.distributed import World
from wcnn_training.run.configuration import crop_area
from wcnn_training.run.job import Job
from wcnn_training.run.state import EpochMetrics

_SCALARS = ("lr", "train_loss", "train_top1", "val_loss", "val_top1", "val_mean_recall")


def log_setup(job: Job, world: World, precision: str) -> None:
    card = job.model.card
    settings = job.state.settings
    source = f", starting from {card.source}" if card.source else ""
    limit = f" or {settings.minutes:g} minutes" if settings.minutes else ""
    steps = (
        f"{settings.epochs} epochs{limit}, batches of {settings.batch_size}, "
        f"learning rate up to {settings.lr:g}"
    )
    log.info(
        f"Training {card.spec.name} on {world.size} × {world.device.type} in {precision}, with the "
        f"{settings.recipe} recipe: {'its last layer' if job.recipe.is_probe else steps}{source}."
    )
    if card.source_licence:
        log.info(f"The result inherits its source's licence: {card.source_licence}.")
    _log_data(job)
    _log_augmentation(job)
    if settings.balance:
        log.info("All classes weigh the same in the loss, and mean recall picks the best epoch.")
    if job.val.images.labels_are_positions(card.classes):
        warn(f"{job.val.images.origin} gives classes as numbers: read as positions from 0.")
    if job.checkpoint is not None:
        epochs = len(job.state.history)
        log.info(f"Resuming after {epochs} epochs and {job.state.progress.steps} steps.")


def _log_data(job: Job) -> None:
    train = job.train.images
    val = job.val.images
    origin = "held out from it" if val.folder == train.folder else f"from {val.folder}"
    count = len(train) - job.unlabelled
    line = f"{count} images from {train.folder}, {len(val)} for validation {origin}"
    if job.unlabelled:
        line += f", {job.unlabelled} without labels"
    if job.test_images:
        share = job.state.settings.test_share
        line += f", {len(job.test_images)} kept unseen for wcnn-bench --test-share {share:g}"
    if job.state.skipped_images:
        line += f", {job.state.skipped_images} skipped"
    log.info(f"{line}.")
    classes = job.model.card.classes
    log.info(f"{len(classes)} classes: {', '.join(classes[:8])}{', …' if classes[8:] else ''}")


def _log_augmentation(job: Job) -> None:
    settings = job.state.settings
    preprocessing = job.model.card.preprocessing
    height, width = preprocessing.size
    mirroring = "mirrored half the time" if settings.mirror else "never mirrored (--mirror)"
    crops = f"{job.train.augmentation.describe(preprocessing.size)} (--augment {settings.augment})"
    views = "clean, noisy and shaken views" if job.recipe.is_probe else f"{crops}, {mirroring}"
    log.info(f"It learns from {views}, at {height}x{width} px (--image-size).")
    if job.jitters:
        log.info(f"For a rare class, each edge is padded by up to {MAX_PADDING:.0%}, with noise.")
    if settings.consistency:
        log.info(
            f"Each is shown twice, shifted by up to {MAX_SHIFT:.0%}, zoomed by up to "
            f"{MAX_ZOOM:.1%} and with noise, and different answers are penalised."
        )
    if settings.feature_consistency:
        log.info("Shaken, noisy views must give the same features (--feature-consistency).")
    if settings.teacher != "none":
        log.info(f"It also learns to predict the features of {settings.teacher} (--teacher).")
    if lock := job.model.card.phase_lock:
        log.info(
            f"All are low-passed as by a phase lock with a cutoff of {lock.cutoff:g}. Validation "
            f"and exports have that lock, with a margin of {lock.margin} px."
        )
    if not preprocessing.whole_frame:
        area = crop_area(preprocessing, job.typical_size)
        log.info(f"In use it sees the central {area:.0%} of a typical image.")


class EpochLog:
    """Logs each epoch's metrics as a line, and to TensorBoard if asked."""

    def __init__(self, job: Job, tensorboard: bool) -> None:
        self._epochs = job.state.settings.epochs
        self._balance = job.state.settings.balance
        self._writer = None
        if tensorboard:
            from torch.utils.tensorboard import SummaryWriter

            # Epochs that a killed run logged but did not save are purged.
            folder = job.folder.path / "tensorboard"
            self._writer = SummaryWriter(str(folder), purge_step=len(job.state.history) + 1)

    def add(self, row: EpochMetrics) -> None:
        recall = f", mean recall {row.val_mean_recall:.1%}" if self._balance else ""
        log.info(
            f"Epoch {row.epoch}/{self._epochs}: rate {row.lr:.3g}, loss {row.train_loss:.3f}, "
            f"validation top-1 {row.val_top1:.1%}{recall}, {row.seconds:.0f} s"
        )
        if self._writer is not None:
            for name in _SCALARS:
                self._writer.add_scalar(name.replace("_", "/", 1), getattr(row, name), row.epoch)
            self._writer.flush()

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close()


def log_result(job: Job) -> None:
    best = job.folder.saved_best(job.state)
    log.info(f"Best: epoch {best.epoch}, {best.val_top1:.1%} in validation: {job.folder.best}")
    classes = job.model.card.classes
    sizes = Counter(job.val.targets.tolist())
    rows = [(hits / sizes[k], hits, k) for k, hits in enumerate(job.state.best_hits) if sizes[k]]
    if rows:
        lines = ["Each class's recall in validation, the worst first:"]
        for recall, hits, k in sorted(rows):
            lines.append(f"{recall:6.1%}  {classes[k]} ({hits} of {sizes[k]})")
        lines += [f"     –  {name} (no images)" for k, name in enumerate(classes) if not sizes[k]]
        log.info("\n".join(lines))
