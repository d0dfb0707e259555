"""The search in ``--out``: planning a new one, or opening a stored one that is still true."""

import hashlib
from dataclasses import fields, replace
from pathlib import Path
from tempfile import TemporaryDirectory

from wcnn.data.processors import processor_file
from wcnn.data.roots import DataRoot
from wcnn.data.seen import file_digest
from wcnn.data.selections import write_selection
from wcnn.errors import WcnnError
from wcnn.io.onnx_files import model_sha256
from wcnn.io.reading import file_kind, read_text, sha256_of
from wcnn.io.writing import check_output, write_atomic
from wcnn.options import flag_name
from wcnn.progress import log
from wcnn_tune.budget import Clock
from wcnn_tune.options import LIMITS, TIMING_CACHE, Flags, TuneOptions
from wcnn_tune.planning import make_plan
from wcnn_tune.splits import Dataset, read_dataset
from wcnn_tune.state import STATE, State, hashed, state_path

_MAY_CHANGE = ("out", "data", "minutes", "skip_bad", *LIMITS)
_WRITTEN = ("model.*", "report.html", "review.*", "proof.*", "parts", "candidates", TIMING_CACHE)


def has_search(out: Path) -> bool:
    """Whether a search got as far as knowing its images, which is the last step of its set-up."""
    path = state_path(out)
    if not path.exists():
        check_output(path)
        for file in (file for pattern in _WRITTEN for file in out.glob(pattern)):
            raise WcnnError(f"{file}: exists, and is of no search; choose another --out")
        return False
    parts = STATE.decode(read_text(path), path).plan.parts.values()
    return all((out / part).exists() for part in parts) or (out / "candidates").exists()


def begin(options: TuneOptions) -> State:
    out = Path(options.out)
    dataset = read_dataset(options)
    # Nothing goes into --out before the state, or a refused command would block the next one.
    with TemporaryDirectory(prefix="wcnn-tune-") as scratch:
        plan, parts = make_plan(replace(options, out=scratch), dataset)
        cache = Path(scratch, TIMING_CACHE)
        timings = cache.read_bytes() if cache.exists() else None
    files = [file for images in parts.values() for file in images.paths()]
    state = State(
        settings=_settings(options, dataset), contents=_contents(options, files), plan=plan
    )
    save_state(state, out)
    if timings:
        write_atomic(out / TIMING_CACHE, timings)
    for name, images in parts.items():
        write_selection(images, out / plan.parts[name])
    return state


def resume(options: TuneOptions, clock: Clock) -> State:
    """Read the stored search, unless its flags, images, labels or weights have changed."""
    out = Path(options.out)
    path = state_path(out)
    state = STATE.decode(read_text(path), path)
    _check_same(out, state.settings, _settings(options, read_dataset(options)))
    parts = (
        DataRoot(out / part).to_learn_from(labelled=False) for part in state.plan.parts.values()
    )
    files = [file for images in parts for file in images.paths()]
    contents = _contents(options, files)
    # Version 1 kept no digests, so the files' times must tell.
    is_older = all(file.stat().st_mtime <= path.stat().st_mtime for file in files)
    state.contents = state.contents or (contents if is_older else {})
    _check_same(out, state.contents, contents)
    if (limits := options.flags(*LIMITS)) != state.plan.limits:
        _set_limits(state, limits)
    if state.proven:
        if clock.minutes != state.plan.minutes:
            raise WcnnError(f"{out}: holds a finished search; for other --minutes, change --out")
        log.info(f"The search in {out} is finished, and its inputs are unchanged. It found:")
        return state
    state.plan.minutes = clock.minutes
    state.trials = [trial for trial in state.trials if not trial.failure]  # they may work now
    clock.earlier = state.seconds
    log.info(f"Going on with the search in {out}, after {clock.earlier / 60:.0f} minutes.")
    return state


def _set_limits(state: State, limits: Flags) -> None:
    """Go on under another limit. A finished search gets its minutes anew, and keeps its trials."""
    state.plan.limits = limits
    state.is_ranked = False
    if state.proven:
        state.proven = None
        state.earlier_proofs += 1
        state.seconds = 0


def save_state(state: State, out: Path) -> None:
    write_atomic(state_path(out), STATE.encode(state, state_path(out)).encode())


def _check_same(out: Path, stored: dict[str, str], found: dict[str, str]) -> None:
    for name in sorted({name for name, _ in stored.items() ^ found.items()}):
        raise WcnnError(f"{out}: holds a search with another {name}; choose another --out")


def _settings(options: TuneOptions, dataset: Dataset) -> dict[str, str]:
    given = options.flags(*(each.name for each in fields(options) if each.name not in _MAY_CHANGE))
    source = Path(given.pop("source", ""))
    settings = {flag_name(name): str(value) for name, value in given.items()}
    settings["SOURCE"] = sha256_of(source) if source.is_file() else str(source)
    return hashed(settings | {"list of images": dataset.fingerprint()})


def _contents(options: TuneOptions, images: list[Path]) -> dict[str, str]:
    contents = {"content of the images": _images_digest(images)}
    if options.unlabelled:
        more = DataRoot(options.unlabelled).to_learn_from(labelled=False).paths()
        contents["content of --unlabelled"] = _images_digest(more)
    if options.labels:
        contents["content of --labels"] = sha256_of(Path(options.labels))
    if options.source:
        contents["content of the SOURCE"] = _weights_digest(Path(options.source))
        if processor := processor_file(Path(options.source)):
            contents[processor.name] = sha256_of(processor)
    return contents


def _images_digest(images: list[Path]) -> str:
    return hashlib.sha256(b"".join(file_digest(file) or b"" for file in images)).hexdigest()


def _weights_digest(source: Path) -> str:
    if source.is_file() and file_kind(source) == "onnx":
        return model_sha256(source)
    from wcnn.pretrained.source import fingerprint  # only these sources need torch

    return fingerprint(source.as_posix())
