"""Video files on the command line, written and checked by PyAV."""

import tracemalloc
from fractions import Fraction

import av
import numpy as np
import pytest

from tests.support import photograph

pytestmark = pytest.mark.usefixtures("in_folder")
QUICK = "--method", "local-wiener"
SCENE = (photograph(48, 64).numpy()[..., None] * [170, 150, 120] + 40).round()
TAGS = {"color_range": 1, "colorspace": 9, "color_primaries": 9, "color_trc": 18}


def write(
    name, codec="libx264", layout="yuv420p", options=None, times=range(0, 320, 40), extras=False
):
    generator = np.random.default_rng(0)
    with av.open(name, "w") as output:
        video = output.add_stream(codec, 25, options or {})
        video.height, video.width, video.pix_fmt = 48, 64, layout
        video.codec_context.time_base = Fraction(1, 25 if name.endswith("avi") else 1000)
        if extras:
            output.metadata["title"] = "a walk"
            chapter = {"id": 1, "start": 0, "end": 200, "time_base": Fraction(1, 1000)}
            output.set_chapters([chapter | {"metadata": {"title": "setting out"}}])
            video.set_display_rotation(90)
            video.codec_context.sample_aspect_ratio = Fraction(4, 3)
            for tag, value in TAGS.items():
                setattr(video.codec_context, tag, value)
            audio = output.add_stream("aac", 8000, layout="mono")
            audio.metadata["language"] = "kor"
            sound = av.AudioFrame.from_ndarray(generator.random((1, 4000), "f"), "flt", "mono")
            sound.rate, sound.pts = 8000, 0
            output.mux(audio.encode(sound) + audio.encode())
        for time in times:
            pixels = generator.normal(SCENE, 12).clip(0, 255).astype("u1")
            frame = av.VideoFrame.from_ndarray(pixels, "rgb24").reformat(format=layout)
            frame.pts, frame.time_base = time, Fraction(1, 1000)
            output.mux(video.encode(frame))
        output.mux(video.encode())


def frames(name):
    with av.open(name) as container:
        return list(container.decode(video=0))


def samples(name):
    return np.stack([frame.to_ndarray(format="yuv444p16le") for frame in frames(name)])


def error(name):
    return np.std([frame.to_ndarray(format="rgb24") - SCENE for frame in frames(name)])


def test_frames_are_denoised_together_by_default(cli):
    write("in.mkv", "ffv1", "bgr0")
    cli("run", "in.mkv", "-o", "together.mkv")
    cli("run", "in.mkv", "-o", "apart.mkv", "--spatial-dims", 2)
    assert error("together.mkv") < 0.8 * error("apart.mkv") < 0.5 * error("in.mkv")


@pytest.mark.parametrize("name", ["in.mp4", "in.mov", "in.mkv"])
def test_audio_timestamps_rotation_and_colour_tags_are_kept(name, cli):
    write(name, options={"crf": "8"}, times=[0, 40, 70, 200, 240, 333], extras=True)
    status, _, errors = cli("run", name, "-o", "out", *QUICK)
    assert status == 0 and "warning" not in errors

    def facts(path):
        with av.open(path) as file:
            sound = [(bytes(p), p.pts * p.time_base) for p in file.demux(audio=0) if p.size]
            labels = file.metadata["title"], file.streams.audio[0].language
            labels += (file.chapters()[0]["metadata"],)
            ratio = file.streams.video[0].sample_aspect_ratio
        own = [(f.time, f.rotation, *[getattr(f, tag) for tag in TAGS]) for f in frames(path)]
        return sound, labels, ratio, own

    assert facts(f"out/{name}") == facts(name) and facts(name)[3][0][1:] == (90, *TAGS.values())
    assert error(f"out/{name}") < error(name)


@pytest.mark.parametrize(
    ("name", "codec", "layout", "options"),
    [
        ("in.mkv", "ffv1", "yuv420p", None),
        ("in.mkv", "ffv1", "yuva422p10le", None),
        ("in.mkv", "ffv1", "gray16le", None),
        ("in.mov", "png", "rgba", None),
        ("in.avi", "rawvideo", "bgr24", None),
        ("in.mov", "jpeg2000", "rgb24", {"pred": "dwt53"}),
        ("in.avi", "huffyuv", "yuv422p", None),
        ("in.mp4", "libx264", "yuv420p", {"qp": "0"}),
        ("in.mp4", "libx264", "yuv444p10le", {"qp": "0"}),
        ("in.mp4", "libx264rgb", "rgb24", {"qp": "0"}),
        ("in.mp4", "libx265", "yuv420p", {"x265-params": "lossless=1"}),
        ("in.webm", "libvpx-vp9", "yuv420p", {"lossless": "1"}),
    ],
)
def test_a_lossless_video_stays_lossless(name, codec, layout, options, cli):
    write(name, codec, layout, options)
    status, _, errors = cli("run", name, "-o", "out", *QUICK, "--sigma", 0)
    assert status == 0, errors
    assert frames(f"out/{name}")[0].format.name == frames(name)[0].format.name
    np.testing.assert_array_equal(samples(f"out/{name}"), samples(name))


@pytest.mark.parametrize(
    ("name", "codec", "layout"),
    [
        ("in.avi", "mjpeg", "yuvj420p"),
        ("in.avi", "mpeg4", "yuv420p"),
        ("in.mp4", "mpeg4", "yuv420p"),
        ("in.mov", "prores", "yuv422p10le"),
        ("in.mp4", "libx265", "yuv420p"),
        ("in.webm", "libvpx-vp9", "yuv420p"),
        ("in.webm", "libvpx", "yuv420p"),
        ("in.mp4", "libsvtav1", "yuv420p"),
    ],
)
def test_a_lossy_video_keeps_its_codec_at_high_quality(name, codec, layout, cli):
    write(name, codec, layout)
    status, _, errors = cli("run", name, "-o", "out", *QUICK, "--sigma", 0)
    assert status == 0, errors
    assert np.std(samples(f"out/{name}") / 256 - samples(name) / 256) < 3
    assert [f.time for f in frames(f"out/{name}")] == [f.time for f in frames(name)]


def test_an_avi_file_whose_frames_are_stored_out_of_order(cli):
    write("in.avi", options={"crf": "8", "x264-params": "b-adapt=0"})
    assert cli("run", "in.avi", "-o", "out.avi", *QUICK, "--sigma", 0)[0] == 0
    assert np.std(samples("out.avi") / 256 - samples("in.avi") / 256) < 3


def test_memory_does_not_grow_with_the_length(cli, monkeypatch):
    monkeypatch.setattr("torchdenoise.cli.stacks._SLAB_VALUES", 10 * SCENE.size)
    peaks = []
    for count in (40, 40, 240):
        write("in.mkv", "ffv1", times=range(0, 40 * count, 40))
        tracemalloc.start()
        assert cli("run", "in.mkv", "-o", "out.mkv", *QUICK, "--overwrite")[0] == 0
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] < 1.4 * peaks[1] and len(frames("out.mkv")) == 240


def test_estimate_deblur_and_a_method_that_has_no_three_dimensional_form(cli):
    write("in.mkv", "ffv1", "gray", times=[0, 40])
    assert 6 < float(cli("estimate", "in.mkv")[1].splitlines()[1].split("\t")[2]) < 11
    assert cli("deblur", "in.mkv", "-o", "a.mkv", "--psf", "gaussian:0.6")[0] == 0
    assert cli("run", "in.mkv", "-o", "b.mkv", *QUICK, "--option", "window=(3,5)")[0] == 0
    for name in ("a.mkv", "b.mkv"):
        assert (
            np.diff(samples(name) / 1, axis=0).std()
            < 0.7 * np.diff(samples("in.mkv") / 1, axis=0).std()
        )


def test_mistakes_are_named_and_leave_no_file(cli, tmp_path):
    write("in.mp4")
    (tmp_path / "cut.mp4").write_bytes((tmp_path / "in.mp4").read_bytes()[:300])
    for words, message in (
        ("in.mp4 -o out.png", "cannot be converted"),
        ("in.mp4 -o out.webm", "try .mkv"),
        ("in.mp4 -o out.mp4 --dtype float32", "keeps its pixel format"),
        ("cut.mp4 -o out.mp4", "Invalid data"),
    ):
        status, _, errors = cli("run", *words.split(), *QUICK)
        assert status == 1 and message in errors
    assert len(list(tmp_path.iterdir())) == 2
