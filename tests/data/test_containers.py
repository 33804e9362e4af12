"""Phones' recordings and videos are audio too, on the time axis that a player shows."""

from fractions import Fraction

import av
import numpy as np
import pytest

from sslspeech import InputError
from sslspeech.data.audio import audio_info, read_audio
from sslspeech.data.readers import read_speech

RATE = 48000
TIMES = np.arange(RATE) / RATE
BEEP = (0.5 * np.sin(2 * np.pi * 500 * TIMES) * (abs(TIMES - 0.5) < 0.1)).astype(np.float32)


def encode(path, codec, container=None, delay=0, picture=False):
    """The beep is on the left, and the right is silent."""
    with av.open(str(path), "w", container) as output:
        video = output.add_stream("mpeg4", 25, width=16, height=16) if picture else None
        sound = output.add_stream(codec, RATE, bit_rate=128000) if codec else None
        if video:
            frame = av.VideoFrame.from_ndarray(np.zeros((16, 16, 3), np.uint8))
            output.mux([*video.encode(frame), *video.encode()])
        if sound:
            frame = av.AudioFrame.from_ndarray(np.stack([BEEP, 0 * BEEP]), "fltp", "stereo")
            frame.sample_rate, frame.time_base, frame.pts = RATE, Fraction(1, RATE), delay * RATE
            output.mux([*sound.encode(frame), *sound.encode()])
    return path


def middle(path):
    energy = read_audio(path, 16000, 0).numpy() ** 2
    return np.average(np.arange(len(energy)), weights=energy) / 16000


@pytest.mark.parametrize(
    ("name", "codec", "container"),
    [
        *(("a.M4A", "aac", "ipod"), ("a.mov", "alac", None), ("a.webm", "libopus", None)),
        *(("a.wma", "wmav2", None), ("a.aac", "aac", None), ("misnamed.mp3", "aac", "ipod")),
    ],
)
def test_a_container_is_read_by_content(tmp_path, name, codec, container):
    path = encode(tmp_path / name, codec, container)
    assert [u.audio for u in read_speech(tmp_path).utterances] == [path]
    assert audio_info(path) == (RATE, pytest.approx(1, abs=0.1))
    assert middle(path) == pytest.approx(0.5, abs=0.05)
    assert read_audio(path, RATE, 0).max() == pytest.approx(0.5, abs=0.1)
    assert read_audio(path, RATE, 1).abs().max() < 0.05
    assert (
        read_audio(path, RATE, 0, 0.5, 0.6).tolist()
        == read_audio(path, RATE, 0)[24000:28800].tolist()
    )


def test_sound_that_starts_after_the_picture_keeps_its_time(tmp_path):
    path = encode(tmp_path / "a.mkv", "flac", delay=2, picture=True)
    assert middle(path) == pytest.approx(2.5, abs=0.005)


def test_what_cannot_be_decoded_says_why(tmp_path):
    with pytest.raises(InputError, match="no audio track"):
        audio_info(encode(tmp_path / "mute.mp4", None, picture=True))
    (tmp_path / "cut.m4a").write_bytes(encode(tmp_path / "a.m4a", "aac").read_bytes()[:900])
    (tmp_path / "list.mp4").write_text("ffconcat version 1.0\nfile a.m4a\n")
    for name in ("cut.m4a", "list.mp4"):
        with pytest.raises(InputError, match=f"cannot read .*{name} as audio"):
            audio_info(tmp_path / name)
