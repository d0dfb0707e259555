"""What the commands share: errors without tracebacks, option types and progress bars."""

import re
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import click
from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeRemainingColumn

from wcnn.errors import WcnnError, brief
from wcnn.limits import check_input_size

_EXTRAS = {
    "torch": "train",
    "torchvision": "train",
    "safetensors": "train",
    "onnxscript": "train",
    "filelock": "train",
    "huggingface_hub": "train",
    "timm": "train",
    "onnxruntime": "cpu",
}


class Command(click.Command):
    """A command that reports what the user can mend as a short message and exit status 1."""

    def invoke(self, ctx: click.Context) -> Any:
        # Pillow warns of odd metadata in sound pictures, and of sizes below our own limit.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        try:
            return super().invoke(ctx)
        except WcnnError as error:
            message = str(error)
        except BrokenPipeError:
            raise  # click ends quietly
        except OSError as error:
            message = f"{error.filename}: {brief(error)}" if error.filename else brief(error)
        except ModuleNotFoundError as error:
            extra = _EXTRAS.get((error.name or "").partition(".")[0])
            if extra is None:
                raise
            message = f"{error.name} is not installed; {install_hint(extra)}"
        except (MemoryError, RuntimeError) as error:
            is_memory = re.search("out of memory|can't allocate memory", str(error))
            if not (isinstance(error, MemoryError) or is_memory):
                raise
            message = "out of memory; use a smaller batch or input size"
        raise click.ClickException(printable(message))


def install_hint(extra: str) -> str:
    return f'run `pip install ".[{extra}]"` in the wcnn checkout'


def printable(text: str) -> str:
    """Users' text with control characters and undecodable bytes escaped, safe for a terminal."""
    return re.sub(
        "[\x00-\x09\x0b-\x1f\x7f-\x9f\ud800-\udfff]", lambda match: ascii(match[0])[1:-1], text
    )


def say(message: str) -> None:
    """A line for the person at the terminal, kept out of the results on standard output."""
    Console(stderr=True).print(
        printable(message), markup=False, highlight=False, soft_wrap=True, emoji=False
    )


def parse_size(text: str) -> tuple[int, int]:
    """``S`` or ``HxW`` as a height and a width."""
    match = re.fullmatch(r"([0-9]{1,9})(?:[xX×]([0-9]{1,9}))?", text.strip())
    if match is None:
        raise ValueError(f"{text!r} is not a size such as 224 or 225x231")
    size = int(match[1]), int(match[2] or match[1])
    try:
        check_input_size(size)
    except WcnnError as error:
        raise ValueError(str(error)) from error
    return size


def parse_counts(text: str) -> tuple[int, ...]:
    """Positive whole numbers separated by commas."""
    if not re.fullmatch(r"\s*[1-9][0-9]{0,8}(\s*,\s*[1-9][0-9]{0,8})*\s*", text):
        raise ValueError(f"{text!r} is not a list of positive whole numbers such as 1,32")
    return tuple(int(part) for part in text.split(","))


@contextmanager
def progress(
    description: str, total: int | None, *, done: int = 0, show: bool = True
) -> Iterator[Callable[[int], None]]:
    """Yield a function that advances a bar with the time left.

    In a log, where no bar can be drawn, each tenth of a long job gets a line instead.
    """
    console = Console(stderr=True)
    bar = Progress(
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TaskProgressColumn(),
        TimeRemainingColumn(),
        TextColumn("left"),
        console=console,
        transient=True,
        refresh_per_second=2,
        speed_estimate_period=300,
        disable=not (show and console.is_terminal),
    )
    bar.add_task(description, total=total, completed=done)
    task = bar.tasks[0]

    def advance(steps: int) -> None:
        before = task.percentage // 10
        bar.advance(task.id, steps)
        left = task.time_remaining
        if show and bar.disable and task.percentage // 10 > before and left and left > 20:
            say(f"{description}: {task.percentage:.0f}%, {left // 60:.0f}:{left % 60:02.0f} left")

    if bar.disable:
        yield advance
    else:
        with bar:
            yield advance
