"""One commit of a repository on the Hugging Face Hub: its files and its licence."""

import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

import huggingface_hub

from wcnn.errors import WcnnError, brief
from wcnn.pretrained.hub import CONFIG

_README = "README.md"
_IMAGENET_TAG = re.compile(r"\binw?\d+k\b")  # as in resnet18.a1_in1k
# timm's README: "one should assume that the original dataset license applies to the weights".
_IMAGENET_TERMS = "; assume ImageNet's non-commercial terms"


class Pin(NamedTuple):
    commit: str
    licence: str


PINS = {
    "timm/resnet18.a1_in1k": Pin("491b427b45c94c7fb0e78b5474cc919aff584bbf", "apache-2.0"),
    "timm/resnet34.a1_in1k": Pin("0e8757122c4c09b15fb9300c0fd09b3fe89e28bf", "apache-2.0"),
    "timm/resnet50.a1_in1k": Pin("767268603ca0cb0bfe326fa87277f19c419566ef", "apache-2.0"),
    "timm/efficientnet_b0.ra_in1k": Pin("1b5383e5f79cc0f7fc067e372f8f26a5fa73f26a", "apache-2.0"),
    "timm/mobilenetv3_large_100.ra_in1k": Pin(
        "96f46a1c52932f27492dff66c72378eb99b443a7", "apache-2.0"
    ),
    "timm/vit_small_patch14_dinov2.lvd142m": Pin(
        "4610ca143709d58a633b6397a74412c2c3842454", "apache-2.0"
    ),
}
"""The default weights, which a later upload must not change."""


class Snapshot:
    """A repository at its ``@revision``, or else at its pin, or else at its newest commit.

    Only the config is asked for by that revision. The other files are of the same commit.
    """

    def __init__(self, repository: str) -> None:
        self._repo_id, _, revision = repository.partition("@")
        self._pin = None if revision else PINS.get(self._repo_id)
        self._revision = self._pin.commit if self._pin else revision or None
        self.folder = self._download([CONFIG], self._revision).parent
        self.commit = self.folder.name  # the cache is laid out as snapshots/COMMIT/FILE

    def fetch(self, *names: str) -> Path:
        """Return the first of ``names`` that the commit has. A cached one needs no connection."""
        cached = (self.folder / name for name in names if (self.folder / name).exists())
        return next(cached, None) or self._download(list(names), self.commit)

    def licence(self) -> str:
        if self._pin:
            return _with_terms(self._pin.licence, self._repo_id)
        if not (self.folder / _README).exists():
            with suppress(Exception):  # offline, this fails at once, where a download would retry
                if huggingface_hub.file_exists(self._repo_id, _README, revision=self.commit):
                    self.fetch(_README)
        return licence_in(self.folder, self._repo_id) or "unknown"

    def _download(self, names: list[str], revision: str | None) -> Path:
        errors = []
        for name in names:
            try:
                return Path(huggingface_hub.hf_hub_download(self._repo_id, name, revision=revision))
            except Exception as error:  # the client's own errors, and those of its HTTP library
                errors.append(error)
        raise WcnnError(
            f"{self._repo_id}: no such file here, and its {names[0]} could not be fetched from the "
            f"Hugging Face Hub ({brief(errors[0], 160)}); check the name and the connection. "
            f"To work offline, run `hf download {self._repo_id} --revision "
            f"{self._revision or 'main'} --cache-dir hub` on a connected machine, and copy what "
            f"hub holds into {huggingface_hub.constants.HF_HUB_CACHE}"
        ) from errors[0]


def licence_in(folder: Path, name: str) -> str | None:
    """Return the terms of the weights called ``name``, from the README in their folder."""
    stated = {}
    with suppress(Exception):  # a missing or damaged README is no reason to refuse the weights
        stated = huggingface_hub.RepoCard.load(folder.absolute() / _README).data.to_dict()
    licence = stated.get("license_name") or stated.get("license") or "unknown"
    named = ", ".join(map(str, licence)) if isinstance(licence, list) else str(licence)
    terms = _with_terms(named, name, str(stated.get("datasets")))
    return None if terms == "unknown" else terms


def _with_terms(licence: str, name: str, datasets: str = "") -> str:
    is_of_imagenet = _IMAGENET_TAG.search(name.replace("_", " ")) or "imagenet" in datasets.lower()
    return licence + (_IMAGENET_TERMS if is_of_imagenet else "")
