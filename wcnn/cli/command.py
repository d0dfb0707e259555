"""What every command has: grouped help, the library's messages, and errors without tracebacks."""

import logging
import os
import re
import warnings
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import click

from wcnn.cli.output import printable, say, suit_the_console
from wcnn.errors import BadArgumentError, WcnnError, WcnnWarning, brief, install_hint
from wcnn.progress import log

GATE_FAILED = 3
"""The exit status for a figure that misses its limit."""
_TRAINING = "torch torchvision safetensors onnxscript huggingface_hub timm"
_EXTRAS = dict.fromkeys(_TRAINING.split(), "train") | {"onnxruntime": "cpu"}


class FlagGroup(NamedTuple):
    """Flags under one title, separated by spaces and the most needed first."""

    title: str
    common: str = ""
    rare: str = ""
    """Those that ``--help`` leaves out."""


class Command(click.Command):
    """A command with ``--help-all`` and ``--version``. Flags in no group are listed last."""

    def __init__(
        self, *args: Any, groups: Sequence[FlagGroup] = (), example: str = "", **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.groups = groups
        self.example = example
        self.context_settings.setdefault("max_content_width", 100)
        click.help_option("--help-all", callback=_show_all, help="Show every flag and exit.")(self)
        click.version_option(package_name="wcnn", message="wcnn %(version)s")(self)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        records = {each.opts[0]: each.get_help_record(ctx) for each in self.get_params(ctx)}
        sections = {}
        for group in self.groups:
            common = [records.pop(flag) for flag in group.common.split()]
            rare = [records.pop(flag) for flag in group.rare.split()]
            sections[group.title] = common + rare if ctx.meta.get("help_all") else common
        sections["General"] = [r for flag, r in records.items() if flag.startswith("-")]
        for title, rows in sections.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl([row for row in rows if row], col_max=26)
        if self.example:
            formatter.write(f"\nExample:\n  {self.example}\n")

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        """Refuse a repeated flag, of which click would keep the last value alone."""
        suit_the_console()  # before --help prints
        *_, given = self.make_parser(ctx).parse_args(list(args))
        rest = super().parse_args(ctx, args)
        for flag, count in Counter(given).items():
            if count > 1 and not flag.multiple:
                is_list = (flag.metavar or "").endswith(",...")
                remedy = ", with commas between its values" if is_list else ""
                ctx.fail(f"{flag.opts[0]} is given {count} times; give it once{remedy}")
        return rest

    def invoke(self, ctx: click.Context) -> Any:
        """Run, and report what the user can mend as a short message and exit status 1."""
        # torch's threads would spin for longer, on a core that their peer needs on a busy machine.
        os.environ.setdefault("GOMP_SPINCOUNT", "5000")
        try:
            with _library_messages_shown():
                return super().invoke(ctx)
        except WcnnError as error:
            flags = {flag.name: flag for flag in self.params}
            if isinstance(error, BadArgumentError) and error.args[0] in flags:
                name, value, reason = error.args
                raise click.BadParameter(f"{value!r}: {reason}", ctx, flags[name]) from error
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


def _show_all(ctx: click.Context, _flag: click.Parameter, asked: bool) -> None:
    if asked:
        ctx.meta["help_all"] = True
        click.echo(ctx.get_help())
        ctx.exit()


class _Terminal(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())


@contextmanager
def _library_messages_shown() -> Iterator[None]:
    handlers, propagate, level = log.handlers, log.propagate, log.level
    show_others = warnings.showwarning

    def show(message: Warning | str, *details: Any, **more: Any) -> None:
        if isinstance(message, WcnnWarning):
            say(message.args[0])
        else:
            show_others(message, *details, **more)

    with warnings.catch_warnings(action="always", category=WcnnWarning):
        # Pillow warns of odd metadata in sound images, and of sizes below our own limit.
        warnings.filterwarnings("ignore", module=r"PIL\.")
        warnings.showwarning = show
        log.handlers, log.propagate = [_Terminal()], False
        log.setLevel(logging.INFO)
        try:
            yield
        finally:
            log.handlers, log.propagate = handlers, propagate
            log.setLevel(level)
