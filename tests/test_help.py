"""Every command's help is short, complete and up to date."""

import pkgutil
import re
import shlex
import tomllib
from importlib.metadata import version

import pytest

import wcnn
from tests.support import ROOT, fails, succeeds
from wcnn_runtime.cli.bench import bench

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]


@pytest.fixture(params=PROJECT["scripts"])
def script(request):
    return request.param


@pytest.fixture
def command(script):
    return pkgutil.resolve_name(PROJECT["scripts"][script])


def listed_flags(page):
    return re.findall(r"^  (--[\w-]+)", page, re.MULTILINE)


def test_help_fits_a_screen(command):
    page = succeeds(command, "--help").stdout
    assert 3 < len(listed_flags(page)) <= 18
    assert len(page.splitlines()) <= 55
    assert max(map(len, page.splitlines())) <= 100


def test_help_all_lists_every_flag_once_in_a_titled_group(command):
    page = succeeds(command, "--help-all").stdout
    flags = [flag for each in command.params for flag in each.opts if flag.startswith("--")]
    assert sorted(listed_flags(page)) == sorted([*flags, "--help"])
    assert listed_flags(page.partition("General:")[2]) == ["--help-all", "--version", "--help"]


def test_each_help_text_stands_alone(command):
    for each in command.params:
        if each.opts[0].startswith("--"):
            assert len((each.help or "").split()) >= 4, each.name
            assert not re.match(r"(Default|Likewise|Its|Also|With|For)\b", each.help), each.name


def test_the_example_is_a_valid_call(script, command):
    program, *arguments = shlex.split(command.example)
    assert program == script
    assert command.example in succeeds(command, "--help").stdout
    command.make_context(script, arguments)  # raises on a missing or unknown flag


def test_one_version_number_serves_commands_and_cards(command):
    assert version("wcnn") == PROJECT["version"]
    assert succeeds(command, "--version").stdout == f"wcnn {PROJECT['version']}\n"
    assert wcnn.create_model("resnet18").card.written_by == f"wcnn {PROJECT['version']}"


def test_a_repeated_flag_is_refused(command):
    _, *arguments = shlex.split(command.example)
    flag, value = arguments[-2:]
    fails(command, *arguments, f"{flag}={value}", saying=f"{flag} is given 2 times; give it once\n")


def test_lists_take_commas_and_repeatable_flags_stay_so():
    fails(bench, "m", "--perturb", "shift", "--perturb", "noise", saying="with commas")
    fails(bench, "m", "--batch", 1, "--batch", 8, saying="with commas")
    given = bench.make_context("bench", ["m", "m", "--video", "a", "--video", "b"]).params
    assert len(given["video"]) == len(given["models"]) == 2
