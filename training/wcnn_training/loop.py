"""The training loop."""

import math
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack
from dataclasses import replace
from pathlib import Path

import msgspec
import numpy as np
import torch

from wcnn.card import ModelCard, TrainingInfo
from wcnn.console import progress, say
from wcnn.datasets import Indices
from wcnn.errors import BadImageError, WcnnError
from wcnn.interrupts import stop_requests
from wcnn.nn.checkpoint import write_checkpoint
from wcnn_training.batches import Batch, BatchReader, epoch_batches
from wcnn_training.cluster import Cluster, join_cluster, peer_failure
from wcnn_training.learner import Learner
from wcnn_training.loading import load_batches
from wcnn_training.options import TrainOptions
from wcnn_training.plan import Plan, make_plan
from wcnn_training.run_folder import EpochMetrics, EpochProgress, RunFolder


def train(options: TrainOptions) -> Path:
    """Train, or go on training, and return the path of the best epoch's checkpoint."""
    folder = RunFolder(Path(options.out))
    with join_cluster(options.device) as cluster, ExitStack() as stack:
        plan = make_plan(options, folder, cluster)
        cluster.total([0])  # all have looked at the folder before the leader writes to it
        with cluster.together():
            if cluster.is_leader:
                stack.enter_context(folder.locked())
                if not options.resume:
                    folder.check_unused()
        _Run(options, plan, folder, cluster, stack.enter_context(stop_requests())).finish()
    return folder.best


class _Run:
    def __init__(
        self,
        options: TrainOptions,
        plan: Plan,
        folder: RunFolder,
        cluster: Cluster,
        stop: threading.Event,
    ) -> None:
        self.options, self.plan, self.folder = options, plan, folder
        self.cluster, self.stop = cluster, stop
        self.state, self.settings = plan.state, plan.state.settings
        torch.manual_seed(self.settings.seed)
        self.learner = Learner(plan.card, cluster, plan.checkpoint, plan.pretrained)
        if self.state.loss_scaler:
            self.learner.scaler.load_state_dict(self.state.loss_scaler)
        self.saved_at = time.monotonic()

    def finish(self) -> None:
        self._announce()
        self._save()
        per_epoch = len(self._batches(0))
        done = len(self.state.history) * per_epoch + self.state.progress.steps
        total = self.settings.epochs * per_epoch
        with progress("Training", total, done=done, show=self.cluster.is_leader) as advance:
            for epoch in range(len(self.state.history), self.settings.epochs):
                self._learn(epoch, advance)
                self._close_epoch(epoch)
        best = self.state.best()
        self._say(
            f"Best: epoch {best.epoch}, {best.val_top1:.1%} in validation: {self.folder.best}"
        )

    def _announce(self) -> None:
        train, val = self.plan.train.images, self.plan.val.images
        source = "held out from it" if val.folder == train.folder else f"from {val.folder}"
        devices = f"{self.cluster.size} × {self.cluster.device.type}"
        skipped = f", {self.plan.skipped} skipped" if self.plan.skipped else ""
        self._say(
            f"Training {self.plan.card.spec.name} on {devices} with the {self.settings.recipe} "
            f"recipe at {self.settings.image_size} px: "
            f"{len(train)} images from {train.folder}, {len(val)} for validation {source}{skipped}."
        )
        classes = self.plan.card.classes
        self._say(f"{len(classes)} classes: {', '.join(classes[:8])}{', …' * (len(classes) > 8)}")
        if val.labels_are_positions(classes):
            self._say(f"{val.label_file} gives classes as numbers: read as positions from 0.")
        if self.plan.pretrained is not None:
            self._say(f"Starting from {self.plan.pretrained.path}.")
        if self.plan.checkpoint is not None:
            epochs, steps = len(self.state.history), self.state.progress.steps
            self._say(f"Resuming after {epochs} epochs and {steps} steps.")

    def _batches(self, epoch: int) -> list[Indices]:
        count, settings = len(self.plan.train.images), self.settings
        return epoch_batches(count, settings.batch_size, settings.seed, epoch, self.cluster.size)

    def _load(
        self, reader: BatchReader, batches: list[Indices]
    ) -> AbstractContextManager[Iterator[Batch | BadImageError]]:
        return load_batches(reader, batches, self.cluster.device, self.options.workers)

    def _learn(self, epoch: int, advance: Callable[[int], None]) -> None:
        cluster, sums = self.cluster, self.state.progress
        batches = self._batches(epoch)[sums.steps :]
        shares = [batch[cluster.rank :: cluster.size] for batch in batches]
        reader = replace(self.plan.train, augment_seed=(self.settings.seed, epoch))
        clock = time.monotonic()
        with self._load(reader, shares) as stream:
            for whole, batch in zip(batches, stream, strict=True):
                self._step(epoch, self._agree_to_go_on(batch), len(whole))
                sums.seconds += time.monotonic() - clock
                clock = time.monotonic()
                advance(1)

    def _step(self, epoch: int, share: Batch, batch_size: int) -> None:
        cluster, sums = self.cluster, self.state.progress
        # Dropout draws from this, so no generator state has to be saved.
        key = [self.settings.seed, epoch, sums.steps, 1 + cluster.rank]
        torch.manual_seed(int(np.random.SeedSequence(key).generate_state(1)[0]))
        # Gradients are averaged over processes, whose shares of a batch may differ by one.
        weight = len(share.targets) * cluster.size / batch_size
        loss, correct = cluster.total(self.learner.step(share, self.settings.rate(epoch), weight))
        if not math.isfinite(loss):
            raise self._diverged("the loss is")
        sums.steps += 1
        sums.images += batch_size
        sums.loss += loss
        sums.correct += correct

    def _agree_to_go_on(self, batch: Batch | BadImageError) -> Batch:
        """Before each step, all processes decide as one whether to save and whether to stop."""
        is_due = time.monotonic() - self.saved_at >= self.options.save_every
        failed, stop, due = self.cluster.total(
            [isinstance(batch, BadImageError), self.stop.is_set(), is_due]
        )
        if failed or stop or due:
            self._save()
        if isinstance(batch, BadImageError):
            raise batch
        if failed:
            raise peer_failure()
        if stop:
            raise self._stopped()
        return batch

    def _validate(self) -> tuple[float, float, int]:
        """The summed loss, the correct answers and the images seen, over all processes."""
        cluster, size = self.cluster, max(1, self.settings.batch_size // self.cluster.size)
        cluster.share_statistics(self.learner.model)
        mine = np.arange(cluster.rank, len(self.plan.val.images), cluster.size)
        batches = [mine[start : start + size] for start in range(0, len(mine), size)]
        scores, seen, error = np.zeros(2), 0, None
        with self._load(self.plan.val, batches) as stream:
            for batch in stream:
                if isinstance(batch, BadImageError):
                    error = batch
                    break
                if self.stop.is_set():
                    break
                scores += self.learner.score(batch).tolist()
                seen += len(batch.targets)
        loss, correct, images, failed = cluster.total([*scores, seen, error is not None])
        if images < len(self.plan.val.images):
            self._save()
            raise error or (peer_failure() if failed else self._stopped())
        return loss, correct, int(images)

    def _close_epoch(self, epoch: int) -> None:
        started = time.monotonic()
        loss, correct, images = self._validate()
        if not math.isfinite(loss):
            raise self._diverged("the validation loss is")
        sums = self.state.progress
        row = EpochMetrics(
            epoch=epoch + 1,
            lr=self.settings.rate(epoch),
            train_loss=sums.loss / sums.images,
            train_top1=sums.correct / sums.images,
            val_loss=loss / images,
            val_top1=correct / images,
            train_images=sums.images,
            val_images=images,
            skipped_images=self.plan.skipped,
            seconds=round(sums.seconds + time.monotonic() - started, 1),
        )
        self.state.history.append(row)
        self.state.progress = EpochProgress()
        self._save(as_best=self.state.best() is row)
        self._say(
            f"Epoch {row.epoch}/{self.settings.epochs}: rate {row.lr:g}, "
            f"loss {row.train_loss:.3f}, validation top-1 {row.val_top1:.1%}, {row.seconds:.0f} s"
        )

    def _save(self, *, as_best: bool = False) -> None:
        with self.cluster.together():
            if self.cluster.is_leader:
                if not self.learner.is_finite():
                    raise self._diverged("the weights are")
                self.state.loss_scaler = self.learner.scaler.state_dict()
                # The best model goes first: a kill in between only repeats this epoch's end.
                if as_best:
                    write_checkpoint(
                        self.folder.best, self._card(), self.learner.model.state_dict()
                    )
                self.folder.write_last(self._card(), self.learner.tensors(), self.state)
        self.saved_at = time.monotonic()

    def _card(self) -> ModelCard:
        history = self.state.history
        info = TrainingInfo(
            recipe=self.settings.recipe,
            seed=self.settings.seed,
            epoch=len(history),
            epochs=self.settings.epochs,
            images=len(self.plan.train.images),
            val_top1=history[-1].val_top1 if history and not self.state.progress.steps else None,
        )
        untrained = not (self.state.epochs_begun or self.plan.card.source)
        return msgspec.structs.replace(self.plan.card, training=info, untrained=untrained)

    def _diverged(self, subject: str) -> WcnnError:
        return WcnnError(
            f"{subject} not finite in epoch {self.state.epochs_begun or 1}. {self.folder.last} "
            "still holds the last good state; train with a lower --lr in another --out"
        )

    def _stopped(self) -> WcnnError:
        return WcnnError(f"stopped on a signal and saved {self.folder.last}; go on with --resume")

    def _say(self, message: str) -> None:
        if self.cluster.is_leader:
            say(message)
