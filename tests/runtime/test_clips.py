"""A clip is read as a player shows it, or named as damaged."""

import gc
import struct
import sys
from fractions import Fraction

import av
import numpy as np
import pytest
from av.stream import Disposition

from tests.clip_files import add_video, flat_yuv, noise_frames, write_video
from tests.support import shared, write_images
from tests.toy_models import colour_model
from wcnn import WcnnError
from wcnn_runtime import open_engine, predict
from wcnn_runtime.inference.clips import check_header, count_first_frames, open_stream
from wcnn_runtime.inference.folders import is_clip_name

pytestmark = pytest.mark.filterwarnings("error::wcnn.WcnnWarning")
RED, BLUE = (np.full((48, 64, 3), colour, np.uint8) for colour in ((250, 0, 0), (0, 0, 250)))


def shown(path):
    return [np.asarray(frame) for _, frame in open_stream(path).frames]


def write_with_matrix(path, a, b, c, d):
    data = bytearray(write_video(path, noise_frames(2)).read_bytes())
    cells = [round(cell * 2**16) for cell in (a, b, 0, c, d)]
    struct.pack_into(">5i", data, data.index(b"tkhd") + 44, *cells)
    path.write_bytes(data)
    return path


@pytest.mark.parametrize("across", [1, -1])
@pytest.mark.parametrize("down", [1, -1])
@pytest.mark.parametrize("swaps", [False, True])
def test_every_turn_and_mirror_of_the_display_matrix(tmp_path, across, down, swaps):
    """The matrix takes the pixel at (x, y) to (ax + cy, bx + dy)."""
    stored = shown(write_with_matrix(tmp_path / "a.mp4", 1, 0, 0, 1))[1]
    matrix = (0, down, across, 0) if swaps else (across, 0, 0, down)
    expected = (stored.swapaxes(0, 1) if swaps else stored)[::down, ::across]
    assert np.array_equal(shown(write_with_matrix(tmp_path / "b.mp4", *matrix))[1], expected)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.ts", "a.264"])
def test_pixels_are_made_square(tmp_path, name):
    path = write_video(tmp_path / name, noise_frames(2), sample_aspect_ratio=Fraction(3, 2))
    assert shown(path)[0].shape == (48, 96, 3)


def test_a_containers_cropping_comes_before_the_turn(tmp_path):
    stored = shown(write_with_matrix(tmp_path / "a.mov", 1, 0, 0, 1))[0]
    data = bytearray(write_with_matrix(tmp_path / "b.mov", 0, 1, -1, 0).read_bytes())
    # A clean aperture of 40×30, whose centre lies 4 to the right and 3 up.
    box = struct.pack(">i4s8i", 40, b"clap", 40, 1, 30, 1, 4, 1, -3, 1)
    for parent in b"moov", b"trak", b"mdia", b"minf", b"stbl", b"stsd", b"avc1":
        at = data.rindex(parent) - 4
        struct.pack_into(">i", data, at, int.from_bytes(data[at : at + 4]) + len(box))
    at = data.rindex(b"avcC") - 4
    (tmp_path / "b.mov").write_bytes(data[:at] + box + data[at:])
    assert np.array_equal(shown(tmp_path / "b.mov")[0], np.rot90(stored[6:36, 16:56], -1))
    assert av.logging.get_level() is None


@pytest.mark.parametrize("is_full", [False, True])
@pytest.mark.parametrize(
    ("code", "red", "blue"), [(1, 0.2126, 0.0722), (6, 0.299, 0.114), (9, 0.2627, 0.0593)]
)
def test_the_colour_matrix_and_range(tmp_path, code, red, blue, is_full):
    colour = np.array([200, 40, 90])
    luma = colour @ [red, 1 - red - blue, blue]
    chroma = (colour[[2, 0]] - luma) / [2 - 2 * blue, 2 - 2 * red]
    if not is_full:
        luma, chroma = 16 + luma * 219 / 255, chroma * 224 / 255
    tags = {"colorspace": code, "color_range": 2 if is_full else 1}
    frame = flat_yuv(np.rint([luma, *chroma + 128]), **tags)
    path = write_video(tmp_path / "a.mp4", [frame], settings={"qp": "0"}, pix_fmt="yuv444p", **tags)
    assert np.abs(shown(path)[0] - colour).max() <= 2


def test_the_default_stream_is_played(tmp_path):
    with av.open(tmp_path / "a.mkv", "w") as file:
        other = add_video(file, [BLUE] * 2)
        default = add_video(file, [RED] * 3, disposition=Disposition.default)
        file.mux([*other, *default])
    assert [frame[0, 0].argmax() for frame in shown(tmp_path / "a.mkv")] == [0] * 3


def add_sound(file, seconds):
    stream = file.add_stream("aac", 8000, layout="mono")
    frame = av.AudioFrame.from_ndarray(np.zeros((1, 8000 * seconds), np.int16), "s16", "mono")
    frame.sample_rate, frame.pts = 8000, 0
    return [*stream.encode(frame), *stream.encode()]


def test_cover_art_is_no_video(tmp_path):
    with av.open(tmp_path / "a.mp4", "w") as file:
        art = add_video(file, [BLUE], "png", pix_fmt="rgb24", disposition=Disposition.attached_pic)
        file.mux([*add_sound(file, 1), *art])
    with pytest.raises(WcnnError, match="no video stream"):
        shown(tmp_path / "a.mp4")


@pytest.mark.parametrize("name", ["a.mkv", "a.flv", "a.mp4"])
def test_sound_may_outlast_the_picture(tmp_path, name):
    with av.open(tmp_path / name, "w") as file:
        video = add_video(file, [RED] * 3)
        file.mux([*add_sound(file, 4), *video])
    assert len(shown(tmp_path / name)) == 3


CONTAINERS = [
    ("a.mp4", "libx264", {"movflags": "faststart"}),
    ("fragments.mp4", "libx264", {"movflags": "frag_every_frame+empty_moov"}),
    ("a.mkv", "libx264", {}),
    ("live.mkv", "libx264", {"live": "1"}),
    ("a.webm", "libvpx", {}),
    ("a.avi", "mpeg4", {}),
    ("a.flv", "libx264", {}),
    ("a.asf", "wmv2", {}),
    ("a.mxf", "mpeg2video", {}),
    ("a.y4m", "rawvideo", {}),
    ("a.ogv", "libvpx", {}),
    ("a.ts", "libx265", {}),
    ("a.m2ts", "libx264", {}),
]


@pytest.mark.parametrize(("name", "codec", "muxing"), CONTAINERS, ids=[c[0] for c in CONTAINERS])
def test_a_whole_clip_is_read_and_a_cut_one_is_named(tmp_path, name, codec, muxing):
    path = write_video(tmp_path / name, noise_frames(30), codec, muxing=muxing)
    assert is_clip_name(path)
    assert len(shown(path)) == 30
    data = path.read_bytes()
    with av.open(path) as file:
        starts = [packet.pos for packet in file.demux() if packet.pos]
    # A transport stream states no length, so a cut shows only within one of its packets.
    between_frames = [] if "ts" in path.suffix else [starts[-2]]
    for size in len(data) // 2 + 1, starts[-1] + 9, *between_frames:
        path.write_bytes(data[:size])
        with pytest.raises(WcnnError, match="cut short"):
            count_first_frames(path, 2)
        with pytest.raises(WcnnError, match=f"{name}: damaged.*after \\d+ frames"):
            shown(path)


def test_a_hole_in_a_matroska_file_is_named(tmp_path):
    path = write_video(tmp_path / "a.webm", noise_frames(), "libvpx")
    with av.open(path) as file:
        at = list(file.demux())[5].pos
    data = bytearray(path.read_bytes())
    data[at - 8 : at + 8] = bytes(16)
    path.write_bytes(data)
    with pytest.raises(WcnnError, match="a part is missing"):
        shown(path)


@pytest.mark.parametrize("name", ["a.mp4", "a.mkv", "a.avi", "a.ts"])
@pytest.mark.parametrize("trailer", [bytes(999), b"A camera's own notes."], ids=["zeros", "text"])
def test_bytes_after_the_end_are_no_cut(tmp_path, name, trailer):
    path = write_video(tmp_path / name, noise_frames())
    path.write_bytes(path.read_bytes() + trailer)
    assert len(shown(path)) == 12


OPEN_GOP = {"x264-params": "open-gop=1:keyint=25:scenecut=0:b-adapt=0:bframes=3"}
TEXTURE = noise_frames(1)[0][:12, :16].repeat(8, 0).repeat(8, 1) // 2
PANNING = [np.roll(TEXTURE, step, 1) for step in range(75)]


@pytest.mark.parametrize(
    ("name", "codec", "settings"),
    [
        ("a.ts", "libx264", OPEN_GOP),
        ("a.264", "libx264", OPEN_GOP),
        ("a.ts", "libx264", {"x264-params": "intra-refresh=1:keyint=25:scenecut=0"}),
        ("a.ts", "libx265", {"x265-params": "log-level=0:keyint=25:scenecut=0:pools=none"}),
        ("a.mpg", "mpeg2video", {"g": "25", "bf": "2"}),
        ("a.ts", "mpeg4", {"g": "25", "bf": "2"}),
    ],
)
def test_a_recording_may_start_anywhere(tmp_path, name, codec, settings):
    path = write_video(tmp_path / name, PANNING, codec, settings)
    whole = shown(path)
    data = path.read_bytes()
    path.write_bytes(data[len(data) // 5 :])
    with pytest.warns(match="starts between key frames"):
        frames = shown(path)
    assert 25 <= len(frames) < 75
    assert np.array_equal(frames, whole[-len(frames) :])


def test_a_copy_from_a_key_frame_is_read_and_an_earlier_start_is_told(tmp_path):
    whole = write_video(tmp_path / "a.mp4", PANNING, settings=OPEN_GOP)
    for name, early in ("b.mkv", 0), ("c.mkv", 4):
        with av.open(whole) as old, av.open(tmp_path / name, "w") as new:
            stream = new.add_stream_from_template(old.streams.video[0])
            packets = [packet for packet in old.demux() if packet.size]
            keys = [k for k, packet in enumerate(packets) if packet.is_keyframe]
            for packet in packets[keys[1] - early :]:
                packet.stream = stream
                new.mux(packet)
    assert np.array_equal(shown(tmp_path / "b.mkv"), shown(whole)[25:])
    with pytest.warns(match=r"c\.mkv starts between key frames"):
        assert len(shown(tmp_path / "c.mkv")) == 50


@pytest.mark.parametrize(("name", "codec"), [("a.mp4", "libx264"), ("a.avi", "mpeg4")])
@pytest.mark.parametrize("number", [0, 1, 2, 18])
def test_damage_near_the_start_is_not_taken_for_a_late_start(tmp_path, name, codec, number):
    path = write_video(tmp_path / name, noise_frames(20), codec)
    with av.open(path) as file:
        packet = list(file.demux())[number]
    data = bytearray(path.read_bytes())
    data[packet.pos + packet.size - 600 : packet.pos + packet.size] = b"\0\0\1\xff" * 150
    path.write_bytes(data)
    with pytest.raises(WcnnError, match=f"{name}: damaged"):
        shown(path)


@pytest.mark.parametrize(
    ("name", "codec"),
    [("a.avi", "mpeg4"), ("a.mkv", "libx264"), ("a.ts", "libx264"), ("a.264", "libx264")],
)
def test_the_limit_applies_before_decoding(tmp_path, monkeypatch, name, codec):
    path = write_video(tmp_path / name, noise_frames(2), codec)
    monkeypatch.setattr("wcnn.data.deep_images.MAX_IMAGE_PIXELS", 64 * 48 - 1)
    with pytest.raises(WcnnError, match=f"{name}: its frames are above the limit"):
        check_header(path)


def test_the_limit_applies_to_a_stretched_frame(tmp_path, monkeypatch):
    path = write_video(tmp_path / "a.mp4", [RED], sample_aspect_ratio=Fraction(2))
    monkeypatch.setattr("wcnn.data.deep_images.MAX_IMAGE_PIXELS", 64 * 48)
    with pytest.raises(WcnnError, match="its frames are above the limit"):
        shown(path)


def test_frames_do_not_wait_for_the_garbage_collector(tmp_path):
    path = write_with_matrix(tmp_path / "a.mp4", -1, 0, 0, 1)
    gc.collect()
    gc.disable()
    try:
        before = sum(type(each) is av.VideoFrame for each in gc.get_objects())
        shown(path)
        assert sum(type(each) is av.VideoFrame for each in gc.get_objects()) == before
    finally:
        gc.enable()


def test_a_real_clip_is_read_whole():
    frames = open_stream(shared("data/video/car-detection.mp4")).frames
    assert sum(1 for _ in frames) == 377


@pytest.mark.parametrize("skip_bad", [False, True])
def test_a_folders_clips_are_not_passed_over_without_pyav(tmp_path, monkeypatch, skip_bad):
    folder = write_images(tmp_path / "in", ["a.png"])
    write_video(folder / "b.mp4", noise_frames(2))
    monkeypatch.setitem(sys.modules, "av", None)
    with (
        open_engine(colour_model(tmp_path / "m.onnx")) as engine,
        pytest.raises(WcnnError, match=r"b\.mp4: video needs an extra"),
    ):
        predict(engine, folder, skip_bad=skip_bad)
