"""Run a Lightning module: progress bar, metrics, and a checkpoint from which a killed run resumes."""

import hashlib
import logging
import signal
import sys
import time
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from typing import Any

import lightning
import numpy as np
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.plugins.environments import LightningEnvironment
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import SIGTERMException
from torch.utils.data import DataLoader
from tqdm import tqdm

from kmhe.files import atomic_path
from kmhe.records.record import Episode
from kmhe.training.settings import Metrics, Supervision


def run_key(settings: object, episodes: Sequence[Episode]) -> str:
    """A checkpoint serves only the settings, data and code that made it."""
    digest = hashlib.sha256(repr(settings).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    for block in chain.from_iterable(episodes):
        digest.update(np.ascontiguousarray(block, np.float32).tobytes())
    return digest.hexdigest()[:16]


class _Recorder(lightning.Callback):
    """Reports each epoch. The checkpoint holds the history, so a resumed run's curves are whole.

    Lightning's MLFlowLogger would lose the epochs before a kill, and would end the training when MLflow is down.
    """

    def __init__(self, supervision: Supervision, seed: int, bar: tqdm) -> None:
        self._supervision = supervision
        self._seed = seed
        self._bar = bar
        self._started = 0.0
        self.history: list[Metrics] = []

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for metrics in state_dict["history"]:
            self._report(metrics)

    def on_train_epoch_end(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        self._report(metrics | {"epoch_seconds": time.perf_counter() - self._started})

    def on_train_epoch_start(self, trainer: lightning.Trainer, module: lightning.LightningModule) -> None:
        # Seeding each epoch makes a resumed run equal to an unbroken one.
        torch.manual_seed(self._seed * 100_003 + trainer.current_epoch)
        self._started = time.perf_counter()

    def _report(self, metrics: Metrics) -> None:
        if self._supervision.on_epoch:
            self._supervision.on_epoch(len(self.history), metrics)
        self.history.append(metrics)
        self._bar.set_postfix(
            {name: metrics[name] for name in ("train_loss", "validation_loss") if name in metrics}, False
        )
        self._bar.update()


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning writes through the system's temporary folder, and a move from another disk can be cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        with atomic_path(path) as scratch:
            torch.save(checkpoint, scratch)


def _saving_each_epoch(path: Path) -> ModelCheckpoint:
    return ModelCheckpoint(path.parent, path.stem, save_on_train_epoch_end=True, enable_version_counter=False)


@contextmanager
def _quiet() -> Iterator[None]:
    loggers = [logging.getLogger(name) for name in ("lightning.pytorch", "lightning.fabric")]
    levels = [logger.level for logger in loggers]
    try:
        for logger in loggers:
            logger.setLevel(logging.ERROR)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="lightning")
            yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


@contextmanager
def _usual_signals() -> Iterator[None]:
    """Lightning exits with status 0 on SIGTERM. On Ctrl-C it exits with 1, and ignores every later Ctrl-C."""
    usual_handler = signal.getsignal(signal.SIGINT)
    try:
        yield
    except SIGTERMException:
        raise SystemExit(128 + signal.SIGTERM) from None
    except SystemExit as ending:
        if not isinstance(ending.__context__, KeyboardInterrupt):
            raise
        signal.signal(signal.SIGINT, usual_handler)
        raise KeyboardInterrupt from None


def run(
    module: Any,
    training: list[Episode],
    validation: list[Episode],
    test: list[Episode],
    supervision: Supervision,
) -> Metrics:
    """Train a module that has `settings` and `loader`. Returns the test loss and the time taken."""

    def loader(episodes: list[Episode]) -> DataLoader | None:
        return module.loader(episodes, training=episodes is training) if episodes else None

    settings = module.settings
    folder = supervision.checkpoints
    checkpoint = folder / f"{run_key(settings, training + validation)}.ckpt" if folder else None
    bar = tqdm(total=settings.epochs, desc="training", unit="epoch", disable=not supervision.progress, file=sys.stderr)
    recorder = _Recorder(supervision, settings.seed, bar)
    with _quiet(), _usual_signals(), bar:
        trainer = lightning.Trainer(
            accelerator="cpu",
            devices=1,
            max_epochs=settings.epochs,
            callbacks=[recorder, _saving_each_epoch(checkpoint)] if checkpoint else [recorder],
            plugins=[_AtomicCheckpoints(), LightningEnvironment()],  # one process, also inside a job of SLURM
            logger=False,
            enable_checkpointing=checkpoint is not None,
            enable_progress_bar=False,
            enable_model_summary=False,
            num_sanity_val_steps=0,
            limit_val_batches=None if validation else 0,
        )
        resumed = checkpoint if checkpoint and checkpoint.exists() else None
        trainer.fit(module, loader(training), loader(validation), ckpt_path=resumed, weights_only=True)
        tested = trainer.test(module, loader(test), verbose=False)[0] if test else {}
    seconds = sum(epoch["epoch_seconds"] for epoch in recorder.history)
    return {**tested, "seconds": seconds}
