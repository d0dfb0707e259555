"""Classify 8-bit images on a Triton server as wcnn-predict would. Needs NumPy and Pillow.

python client.py http://localhost:8000/v2/models/NAME IMAGE...
"""

import json
import sys
from pathlib import Path
from typing import Any
from urllib.error import HTTPError
from urllib.request import Request, urlopen

import numpy as np
from PIL import Image, ImageOps


def ask(request: Request) -> Any:
    """Return the server's JSON answer, or exit with its reason."""
    try:
        with urlopen(request) as response:
            return json.load(response)
    except HTTPError as error:
        sys.exit(f"{request.full_url}: {error}: {error.read().decode(errors='replace')}")
    except (OSError, ValueError) as error:
        sys.exit(f"{request.full_url}: no answer from Triton ({error}); check the URL and server")


def read_photo(path: str) -> Image.Image:
    """Return an image upright and in RGBA, or exit with the reason."""
    try:
        photo = ImageOps.exif_transpose(Image.open(path))
    except (OSError, Image.DecompressionBombError) as error:
        sys.exit(f"{path}: cannot read this image ({error})")
    if photo.mode.startswith(("I", "F")):  # Pillow would clip them to white
        sys.exit(f"{path}: has more than 8 bits; scale it to 8 first")
    return photo.convert("RGBA")


def pixels_of(path: str, stated: dict[str, str]) -> np.ndarray:
    """Resize and crop an image to H×W×3 bytes, as the model's parameters state."""
    photo = read_photo(path)
    image = Image.alpha_composite(Image.new("RGBA", photo.size, "white"), photo).convert("RGB")
    if "frame" in stated:
        if list(image.size[::-1]) != json.loads(stated["frame"]):
            sys.exit(
                f"{path}: is not of the height and width {stated['frame']} that the model takes"
            )
        return np.asarray(image)
    resized, crop, margin = (
        np.array(json.loads(stated[key])) for key in ("resize_to", "centre_crop", "margin")
    )
    whole = np.array(image.size[::-1])
    if stated["keep_shape"] == "true":
        tight = np.argmax(resized / whole)
        resized = whole * resized[tight] // whole[tight]
    start = np.rint((resized - crop) / 2).astype(int) - margin // 2
    end = start + crop + margin
    first, last = start.clip(0), np.minimum(end, resized)
    (top, left), (bottom, right) = first * whole / resized, last * whole / resized
    resampling = Image.Resampling[stated["interpolation"].upper()]
    window = image.resize(tuple(last - first)[::-1], resampling, (left, top, right, bottom))
    missing = [*zip(first - start, end - last, strict=True), (0, 0)]
    return np.pad(np.asarray(window), missing, "symmetric")


def probabilities_of(path: str, url: str, config: dict[str, Any]) -> np.ndarray | None:
    """Return each class's, or ``None`` for an image that belongs to no class."""
    stated = {k.removeprefix("wcnn."): v["string_value"] for k, v in config["parameters"].items()}
    # A model that Triton cannot batch has its fixed batch in dims.
    count = 1 if config["max_batch_size"] else config["input"][0]["dims"][0]
    batch = np.stack([pixels_of(path, stated)] * count)
    kind = config["input"][0]["data_type"]
    if kind == "TYPE_FP32":
        floats = (batch / 255 - json.loads(stated["mean"])) / json.loads(stated["std"])
        batch = floats.transpose(0, 3, 1, 2).astype("<f4")
    tensor = {"name": "images", "shape": batch.shape, "datatype": kind.removeprefix("TYPE_")}
    head = json.dumps({"inputs": [tensor | {"parameters": {"binary_data_size": batch.nbytes}}]})
    headers = {
        "Inference-Header-Content-Length": str(len(head)),
        "Content-Type": "application/octet-stream",
    }
    answer = ask(Request(f"{url}/infer", head.encode() + batch.tobytes(), headers))
    outputs = {each["name"]: np.reshape(each["data"], (count, -1))[0] for each in answer["outputs"]}
    if "unknown_above" in stated and outputs["unknown"][0] > float(stated["unknown_above"]):
        return None
    scores = outputs["logits"]
    if stated["scores"] != "logits":
        return scores
    odds = np.exp(scores - scores.max())
    return odds / odds.sum()


def main(url: str, *paths: str) -> None:
    labels = Path(__file__).with_name("labels.txt").read_text("utf-8").split("\n")
    url = (url if "://" in url else f"http://{url}").rstrip("/")
    config = ask(Request(f"{url}/config"))
    if "wcnn.scores" not in config.get("parameters", {}):
        sys.exit(f"{url}: its config does not state the preprocessing; export the model again")
    for path in paths:
        probabilities = probabilities_of(path, url, config)
        if probabilities is None:
            print(f"{path}: (unknown)")
            continue
        best = np.argsort(-probabilities, kind="stable")[:5]
        guesses = ", ".join(f"{labels[k]} {probabilities[k]:.1%}" for k in best)
        lead = float(config["parameters"].get("wcnn.unsure_below", {}).get("string_value", 0))
        is_unsure = lead and probabilities[best[0]] < np.exp(lead) * probabilities[best[1]]
        print(f"{path}: {guesses}" + (" (unsure)" if is_unsure else ""))


if __name__ == "__main__":
    # A console's code page may lack the letters of a name.
    sys.stdout.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    main(*sys.argv[1:]) if len(sys.argv) > 2 else sys.exit(__doc__)
