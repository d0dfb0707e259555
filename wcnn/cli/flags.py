"""A command's flags, made from the fields of its options. They parse text, and check nothing."""

import re
from collections.abc import Callable
from dataclasses import Field, fields
from pathlib import Path
from typing import Any, Literal, get_args, get_origin

import click

from wcnn.options import REQUIRED, Options, flag_name, strip_optional
from wcnn.types import Colour, Counts, FlagOrPath, Names, Paths, SideOrSize, Size, StrPath

PATH = click.Path(path_type=Path)


def parse_size(text: str) -> Size:
    match = re.fullmatch(r"([0-9]{1,9})(?:[xX×]([0-9]{1,9}))?", text.strip())
    if match is None:
        raise ValueError(f"{text!r} is not a size such as 224 or 225x231")
    return int(match[1]), int(match[2] or match[1])


def parse_counts(text: str) -> Counts:
    if not re.fullmatch(r"\s*[0-9]{1,9}(\s*,\s*[0-9]{1,9})*\s*", text):
        raise ValueError(f"{text!r} is not a list of positive whole numbers such as 1,32")
    return tuple(int(part) for part in text.split(","))


def _number(text: str) -> float:
    """Read a number, or a fraction such as 1/255."""
    above, is_fraction, below = text.partition("/")
    return float(above) / float(below) if is_fraction else float(above)


def parse_colour(text: str) -> Colour:
    try:
        values = [_number(part) for part in text.strip("[]() ").replace(",", " ").split()]
        red, green, blue = values * 3 if len(values) == 1 else values
    except (ValueError, ZeroDivisionError):
        raise ValueError(f"{text!r} is not one number or three, such as 0.5,0.5,0.5") from None
    return red, green, blue


_PARSERS = {
    StrPath: PATH,
    SideOrSize: parse_size,
    Size: parse_size,
    Counts: parse_counts,
    Colour: parse_colour,
    Names: str,
}


def add_flags(options: type[Options], *, without: str = "") -> Callable[[Any], Any]:
    """Decorate a command with a flag for each field, which arrives under the field's name."""

    def decorate(command: Any) -> Any:
        for field in reversed(fields(options)):
            if field.name != without:
                name = field.metadata["flag"] or flag_name(field.name)
                if field.type == bool | None:  # without either flag, the data decides
                    name = f"{name}/--no-{name.removeprefix('--')}"
                command = click.option(name, field.name, **_attributes(field))(command)
        return command

    return decorate


def _attributes(field: Field[Any]) -> dict[str, Any]:
    kind = strip_optional(field.type)
    default = field.default
    about = {key: field.metadata[key] for key in ("help", "metavar")}
    if kind is bool:
        return {"is_flag": True, "default": default, "help": field.metadata["help"]}
    if kind == FlagOrPath:
        return {"is_flag": False, "flag_value": True, "type": click.UNPROCESSED, **about}
    if kind == Paths:
        return {"multiple": True, "type": PATH, **about}
    if isinstance(default, tuple):
        default = ",".join(map(str, default))
    is_choice = get_origin(kind) is Literal
    about["type"] = click.Choice(get_args(kind)) if is_choice else _PARSERS.get(kind, kind)
    if default is REQUIRED:
        return {"required": True, **about}
    return {"default": default, "show_default": True, **about}
