"""The training loop: epochs, validation, checkpoints, and stopping on a signal."""

import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from importlib.util import find_spec
from pathlib import Path
from statistics import fmean
from threading import Event

import msgspec
import numpy as np
import torch
from torch.backends import cudnn

from wcnn.card import ModelCard, TrainingInfo
from wcnn.concurrency import catch_stop_signals
from wcnn.errors import BadImageError, WcnnError, install_hint
from wcnn.nn.checkpoint import write_checkpoint
from wcnn.options import checked
from wcnn.progress import log, progress
from wcnn.types import Indices
from wcnn_training.data.batches import UNLABELLED, Batch, BatchPlan, epoch_batches, epoch_samples
from wcnn_training.data.pipeline import DataPipeline, Loader
from wcnn_training.distributed import World, join_world, peer_failure
from wcnn_training.features import FeatureReader
from wcnn_training.log import EpochLog, log_result, log_setup
from wcnn_training.losses import build_loss
from wcnn_training.memory import freed_memory_kept
from wcnn_training.options import TrainOptions
from wcnn_training.precision import MixedPrecision
from wcnn_training.run.folder import TrainingFolder
from wcnn_training.run.head import probe, start_head
from wcnn_training.run.job import Job, prepare_job
from wcnn_training.run.state import EpochMetrics, EpochProgress
from wcnn_training.run.teacher import teacher_features
from wcnn_training.trainer import Trainer

_SYNC_EVERY_SECONDS = 10  # reading the loss waits for the GPU, so it is not done at every step
_VALIDATED_PIXELS = 2**20  # at once on a CPU, where more only take memory


def train(options: TrainOptions) -> Path:
    """Train, or go on training, and return the path of the best epoch's checkpoint.

    Under ``torchrun``, every process makes the same call.

    Raises:
        WcnnError: If the data cannot be read, ``out`` holds another run, the loss is no longer
            finite, or a signal stops the run. ``resume=True`` goes on from the last saved step.

    Example:
        >>> options = TrainOptions(model="resnet18", data="data", out="run", epochs=1, lr=0.001)
        >>> wcnn.load(train(options)).card.classes
        ('blue', 'green', 'red')
    """
    checked("options", options, TrainOptions)
    started = time.monotonic()
    if options.tensorboard and not find_spec("tensorboard"):
        hint = install_hint("tensorboard")
        raise WcnnError(f"--tensorboard: TensorBoard is not installed; {hint}")
    with join_world(options.device) as world, ExitStack() as stack:
        precision = MixedPrecision(world.device, options.precision)
        with world.propagate_errors():
            if world.is_main:
                stack.enter_context(TrainingFolder(options.out).locked())
        job = prepare_job(options, world)
        world.all_reduce([0])  # a barrier: all have read the folder before the main process writes
        if world.is_main:
            log_setup(job, world, precision.name)
        stop = stack.enter_context(catch_stop_signals())
        samples = epoch_samples(job.train.targets, job.state.settings.balance)
        if world.device.type == "cpu":
            stack.enter_context(freed_memory_kept())
        read = FeatureReader(world, precision, stop)
        if job.needs_head:
            job.model.to(world.device)
            (probe if job.recipe.is_probe else start_head)(job, read)
        loss = build_loss(job, samples, teacher_features(job, read), world.device)
        parts = options.accumulate
        trainer = Trainer(job.model, job.recipe, world, precision, parts, options.compile, loss)
        if job.checkpoint is not None:
            trainer.restore_optimiser(job.checkpoint)
        if job.state.loss_scaler:
            precision.scaler.load_state_dict(job.state.loss_scaler)
        stack.callback(setattr, cudnn, "benchmark", cudnn.benchmark)
        cudnn.benchmark = not job.recipe.is_probe  # timing kernels pays only over many steps
        loop = _Loop(options, job, world, trainer, stop)
        try:
            loop.run(started)
        except torch.OutOfMemoryError as error:
            remedy = "give --accumulate 2 or more, or --cache-mib 0, with --resume"
            raise WcnnError(f"out of memory; {remedy}") from error
    return job.folder.best


class _Loop:
    def __init__(
        self, options: TrainOptions, job: Job, world: World, trainer: Trainer, stop: Event
    ) -> None:
        self.options = options
        self.job = job
        self.world = world
        self.trainer = trainer
        self.stop = stop
        self.state = job.state
        self.settings = job.state.settings
        self.samples = epoch_samples(job.train.targets, self.settings.balance)
        self.steps_per_epoch = len(self._batches(0))
        # The summed loss and correct count since the last sync.
        self.pending = torch.zeros(2, dtype=torch.float64, device=world.device)
        self.saved_at = self.synced_at = self.lapped_at = time.monotonic()

    def run(self, started: float) -> None:
        is_main = self.world.is_main
        self._save()
        total = self.settings.epochs * self.steps_per_epoch
        done = len(self.state.history) * self.steps_per_epoch + self.state.progress.steps
        cache_mib = self.options.cache_mib if self.steps_per_epoch else 0  # a probe takes no steps
        data = DataPipeline(self.world, self.options.workers, cache_mib, self.stop)
        with (
            data.open(self.job.train) as train_loader,
            data.open(self.job.val) as val_loader,
            closing(EpochLog(self.job, is_main and self.options.tensorboard)) as epoch_log,
            progress("Training", total, done=done, show=is_main) as advance,
        ):
            if is_main and data.cached_mib:
                log.info(f"Holding {data.cached_mib:,.1f} MiB of decoded images (--cache-mib).")
            if not self.state.epochs_begun:
                self.state.set_up_seconds = time.monotonic() - started
            self._lap()
            for epoch in range(len(self.state.history), self.settings.epochs):
                if self._share_of_time() == 1 and not self.state.progress.steps:
                    break
                self._train_epoch(epoch, train_loader, advance)
                self._end_epoch(epoch, val_loader)
                if is_main:
                    epoch_log.add(self.state.history[-1])
        if is_main:
            log_result(self.job)

    def _batches(self, epoch: int) -> list[Indices]:
        if self.job.recipe.is_probe:
            return []
        batch_size = self.settings.batch_size
        return epoch_batches(self.samples, batch_size, self.settings.seed, epoch, self.world.size)

    def _train_epoch(self, epoch: int, loader: Loader, advance: Callable[[int], None]) -> None:
        sums = self.state.progress
        batches = self._batches(epoch)[sums.steps :]
        own_rows = slice(self.world.rank, None, self.world.size)
        plans = (
            self.job.train.plan(samples, self.settings.seed, epoch, step).select(own_rows)
            for step, samples in enumerate(batches, sums.steps)
        )
        for samples, shard in zip(batches, loader(plans), strict=True):
            if (share := self._share_of_time()) == 1 and sums.steps:
                break
            self._step(epoch, self._save_or_stop(shard), samples, share)
            sums.seconds += self._lap()
            advance(1)

    def _lap(self) -> float:
        """Return the seconds since the last call. So saving counts, which can outlast an epoch."""
        before, self.lapped_at = self.lapped_at, time.monotonic()
        return self.lapped_at - before

    def _share_of_time(self) -> float:
        """By the main process's clock, so that all take the same steps."""
        if self.settings.minutes is None:
            return 0
        return self.world.all_reduce([self.world.is_main * self.state.share_of_time()])[0]

    def _step(self, epoch: int, shard: Batch, samples: Indices, share_of_time: float) -> None:
        """Train on this process's shard of a batch."""
        sums = self.state.progress
        # Seeding each step means that no generator state has to be saved.
        key = [self.settings.seed, epoch, sums.steps, 1 + self.world.rank]
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        # Gradients are averaged over processes, whose shards may differ by one image.
        weight = len(shard.targets) * self.world.size / len(samples)
        epochs_done = epoch + (sums.steps + 0.5) / self.steps_per_epoch
        epochs_done = max(epochs_done, share_of_time * self.settings.epochs)
        lr = self.settings.learning_rate(epochs_done)
        self.pending += self.trainer.step(shard, lr, epochs_done / self.settings.epochs, weight)
        sums.steps += 1
        targets = self.job.train.targets
        sums.images += int(np.count_nonzero(targets[samples % len(targets)] != UNLABELLED))

    def _sync_metrics(self) -> None:
        """Move all processes' pending sums into the state."""
        loss, correct = self.world.all_reduce(self.pending)
        if not math.isfinite(loss):
            raise self._diverged("the loss is")
        self.pending.zero_()
        self.state.progress.loss += loss
        self.state.progress.correct += correct
        self.synced_at = time.monotonic()

    def _save_or_stop(self, batch: Batch | BadImageError) -> Batch:
        """Save or stop if any process needs to. Otherwise return the batch, which is sound."""
        is_bad = isinstance(batch, BadImageError)
        save_due = time.monotonic() - self.saved_at >= self.options.save_every
        sync_due = time.monotonic() - self.synced_at >= _SYNC_EVERY_SECONDS
        votes = [is_bad, self.stop.is_set(), save_due, sync_due]
        failed, stop, save, sync = self.world.all_reduce(votes)
        if failed or stop or save:
            self._save()
        elif sync:
            self._sync_metrics()
        if isinstance(batch, BadImageError):
            raise batch
        if failed:
            raise peer_failure()
        if stop:
            raise self.job.folder.stopped()
        return batch

    def _validate(self, loader: Loader) -> tuple[float, list[int]]:
        """Return the summed loss and each class's correct count, over all processes."""
        world = self.world
        world.broadcast_batch_norm(self.trainer.model)
        plan = BatchPlan.unaugmented(np.arange(world.rank, len(self.job.val.images), world.size))
        batch_size = self.settings.batch_size // (world.size * self.options.accumulate)
        if world.device.type == "cpu":
            pixels = math.prod(self.job.val.preprocessing.size)
            batch_size = min(batch_size, _VALIDATED_PIXELS // pixels)
        sums = self.pending.new_zeros(1 + self.job.model.spec.num_classes)
        seen = 0
        error = None
        for batch in loader(plan.split(max(1, batch_size))):
            if isinstance(batch, BadImageError):
                error = batch
                break
            if self.stop.is_set():
                break
            sums += self.trainer.evaluate(batch)
            seen += len(batch.targets)
        loss, *correct, images, failed = world.all_reduce([*sums.tolist(), seen, error is not None])
        if images < len(self.job.val.images):
            self._save()
            raise error or (peer_failure() if failed else self.job.folder.stopped())
        return loss, list(map(int, correct))

    def _end_epoch(self, epoch: int, val_loader: Loader) -> None:
        """Validate, record the epoch's metrics, and save."""
        self._sync_metrics()
        loss, correct = self._validate(val_loader)
        if not math.isfinite(loss):
            raise self._diverged("the validation loss is")
        images = len(self.job.val.images)
        class_sizes = np.bincount(self.job.val.targets).tolist()
        sums = self.state.progress
        middle = self.state.share_of_time(before=sums.seconds / 2)
        row = EpochMetrics(
            epoch=epoch + 1,
            lr=self.settings.learning_rate(max(epoch + 0.5, middle * self.settings.epochs)),
            train_loss=sums.loss / sums.images,
            train_top1=sums.correct / sums.images,
            val_loss=loss / images,
            val_top1=sum(correct) / images,
            val_mean_recall=fmean(correct[k] / size for k, size in enumerate(class_sizes) if size),
            train_images=sums.images,
            val_images=images,
            skipped_images=self.state.skipped_images,
            seconds=round(sums.seconds + self._lap(), 1),
        )
        self.state.history.append(row)
        self.state.progress = EpochProgress()
        if is_best := self.state.best() is row:
            self.state.best_hits = correct
        self._save(as_best=is_best)

    def _save(self, *, as_best: bool = False) -> None:
        self._sync_metrics()
        with self.world.propagate_errors():
            if self.world.is_main:
                self._write(as_best)
        self.saved_at = time.monotonic()

    def _write(self, as_best: bool) -> None:
        if not self.trainer.is_finite():
            raise self._diverged("the weights are")
        self.state.loss_scaler = self.trainer.precision.scaler.state_dict()
        card = self._card()
        if as_best:  # it goes first: a kill in between only repeats this epoch's end
            write_checkpoint(self.job.folder.best, card, self.trainer.model.state_dict())
        self.job.folder.write_last(card, self.trainer.tensors(), self.state)

    def _card(self) -> ModelCard:
        history = self.state.history
        latest = history[-1] if history and not self.state.progress.steps else None
        info = TrainingInfo(
            recipe=self.settings.recipe,
            seed=self.settings.seed,
            epoch=len(history),
            epochs=self.settings.epochs,
            images=len(self.job.train.images) - self.job.unlabelled,
            val_top1=latest.val_top1 if latest else None,
            val_mean_recall=latest.val_mean_recall if latest else None,
            augment=self.settings.augment,
            mirror=self.settings.mirror,
            balance=self.settings.balance,
            consistency=self.settings.consistency,
            test_share=self.settings.test_share,
            teacher=None if self.settings.teacher == "none" else Path(self.settings.teacher).name,
            feature_consistency=self.settings.feature_consistency,
            unlabelled=self.job.unlabelled,
        )
        untrained = not (self.state.epochs_begun or self.job.model.card.source)
        return msgspec.structs.replace(self.job.model.card, training=info, untrained=untrained)

    def _diverged(self, subject: str) -> WcnnError:
        return WcnnError(
            f"{subject} not finite in epoch {self.state.epochs_begun or 1}. {self.job.folder.last} "
            "still holds the last good state; train with a lower --lr in another --out"
        )
