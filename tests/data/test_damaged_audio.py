"""All of a recording is read, at its true times, however its stream was joined or damaged."""

import io
import os
import re
import sys

import av
import numpy as np
import pytest
import soundfile

from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.audio import audio_info, faults_of, read_audio
from sslspeech.data.readers import read_speech

RATE = 16000
SECONDS = 8
BEEPS = (0.5, 7.5)
TIMES = np.arange(SECONDS * RATE) / RATE
NEAR_A_BEEP = np.abs(TIMES[:, None] - BEEPS).min(1) < 0.1
HISS = np.random.default_rng(0).normal(0, 0.01, len(TIMES))
SIGNAL = (0.5 * np.sin(2 * np.pi * 500 * TIMES) * NEAR_A_BEEP + HISS).astype(np.float32)
HALVES = np.split(SIGNAL, 2)


def encoded(samples, container, codec, rate=RATE, variable=False, layout="mono", **options):
    data = io.BytesIO()
    with av.open(data, "w", format=container, options=options) as target:
        stream = target.add_stream(codec, rate=rate, layout=layout)
        if variable:
            stream.codec_context.qscale, stream.codec_context.global_quality = True, 590
        else:
            stream.bit_rate = 48000
        frame = av.AudioFrame.from_ndarray(samples[None], "flt", "mono")
        frame.sample_rate, frame.pts = RATE, 0
        target.mux([*stream.encode(frame), *stream.encode(None)])
    return data.getvalue()


def mp3(samples, rate=44100, **options):
    return encoded(samples, "mp3", "libmp3lame", rate, **options)


def bare_mp3(samples, rate=44100, **options):
    """Frames alone, as a recorded stream has them."""
    return mp3(samples, rate, write_xing="0", id3v2_version="0", **options)


def assert_beeps_are_on_time(path, tolerance):
    power = read_audio(path, RATE).numpy() ** 2
    times = np.arange(len(power)) / RATE
    for beep in BEEPS:
        near = (np.abs(times - beep) < 2) & (power > 0.05)
        assert times[near].mean() == pytest.approx(beep, abs=tolerance)
    assert audio_info(path)[1] == pytest.approx(SECONDS, abs=0.3)


STREAMS = {
    "variable.mp3": lambda: mp3(SIGNAL, variable=True, write_xing="0"),
    "joined.mp3": lambda: b"".join(map(mp3, HALVES)),
    "two_rates.mp3": lambda: mp3(HALVES[0]) + mp3(HALVES[1], 32000),
    "bare_two_rates.mp3": lambda: bare_mp3(HALVES[0], 48000) + bare_mp3(HALVES[1], 32000),
    "bare_half_rate.mp3": lambda: bare_mp3(HALVES[0], 48000) + bare_mp3(HALVES[1], 24000),
    "bare_to_stereo.mp3": lambda: bare_mp3(HALVES[0]) + bare_mp3(HALVES[1], layout="stereo"),
    "chained.opus": lambda: b"".join(encoded(x, "ogg", "libopus") for x in HALVES),
}


@pytest.mark.parametrize("name", STREAMS)
def test_a_stream_is_read_past_the_length_that_it_seems_to_have(tmp_path, name):
    (tmp_path / name).write_bytes(STREAMS[name]())
    assert_beeps_are_on_time(tmp_path / name, 0.15)
    assert not faults_of(tmp_path / name, None)


def test_a_late_span_is_right_when_it_is_the_first_to_be_read(tmp_path):
    (tmp_path / "a.mp3").write_bytes(STREAMS["bare_two_rates.mp3"]())
    power = read_audio(tmp_path / "a.mp3", RATE, start=7, end=8).numpy() ** 2
    assert np.flatnonzero(power > 0.05).mean() / RATE == pytest.approx(0.5, abs=0.15)


@pytest.mark.parametrize("suffix", ["wav", "aiff", "au", "flac", "m4a"])
def test_files_that_were_joined_bytewise_are_refused_rather_than_cut(tmp_path, suffix):
    whole = tmp_path / f"whole.{suffix}"
    if suffix == "m4a":
        whole.write_bytes(encoded(SIGNAL[:RATE], "ipod", "aac"))
    else:
        soundfile.write(whole, SIGNAL[:RATE], RATE)
    assert audio_info(whole)[1] == pytest.approx(1, abs=0.1)
    (tmp_path / f"joined.{suffix}").write_bytes(2 * whole.read_bytes())
    with pytest.raises(InputError, match="several files end to end"):
        read_audio(tmp_path / f"joined.{suffix}", RATE)


@pytest.mark.parametrize("content", [b"", b"x", b"ID3\x03"])
@pytest.mark.parametrize("suffix", ["mp3", "m4a", "wav", "opus"])
def test_a_broken_download_is_one_problem_that_names_it(tmp_path, capfd, suffix, content):
    soundfile.write(tmp_path / "a.wav", SIGNAL[:RATE], RATE)
    (tmp_path / f"lost.{suffix}").write_bytes(content)
    with pytest.raises(SystemExit, match="1"):
        main(["validate", str(tmp_path)])
    printed = "".join(capfd.readouterr())
    reason = "as audio" if content else "is empty"
    assert re.search(rf"problems: 1\n  lost: .*lost.{suffix} {reason}", printed)
    assert not re.search("Traceback|cache", printed)


CODECS = {
    "a.m4a": ("ipod", "aac"),
    "a.aac": ("adts", "aac"),
    "a.mp3": ("mp3", "libmp3lame", 44100),
    "a.opus": ("ogg", "libopus"),
    "a.flac": ("flac", "flac"),
}


@pytest.mark.parametrize("lost_share", [0.01, 0.1])
@pytest.mark.parametrize("name", CODECS)
def test_damage_costs_only_its_own_time(tmp_path, name, lost_share):
    data = bytearray(encoded(SIGNAL, *CODECS[name]))
    middle, lost = len(data) // 2, round(lost_share * len(data))
    data[middle : middle + lost] = bytes(lost)
    (tmp_path / name).write_bytes(data)
    assert_beeps_are_on_time(tmp_path / name, 0.13)
    if lost_share > 0.05:
        assert "is damaged at" in faults_of(tmp_path / name, None)[0]


@pytest.mark.parametrize("name", ["a.aac", "a.mp3", "a.opus", "a.flac"])
def test_a_recording_that_stops_inside_a_packet_is_read_up_to_there(tmp_path, name):
    data = encoded(SIGNAL, *CODECS[name])
    (tmp_path / name).write_bytes(data[: round(0.8 * len(data))])
    assert 5.5 < len(read_audio(tmp_path / name, RATE)) / RATE < 7


@pytest.mark.parametrize(("right", "is_named"), [("other", True), ("same", False), ("none", False)])
def test_speakers_on_separate_channels_are_named(tmp_path, caplog, right, is_named):
    left = HISS * 20 * (TIMES % 2 < 1)
    rights = {"other": HISS * 20 * (TIMES % 2 >= 1), "same": 0.2 * left, "none": 0 * left}
    soundfile.write(tmp_path / "a.wav", np.stack([left, rights[right] + 0.1 * left], 1), RATE)
    read_audio(tmp_path / "a.wav", RATE, channel=0)
    assert "channel" not in caplog.text
    read_audio(tmp_path / "a.wav", RATE, start=0.2, end=0.8)
    assert ("a speaker on each channel" in caplog.text) == is_named


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux allows such names")
def test_a_name_in_latin_1_is_read(tmp_path):
    folder = tmp_path / os.fsdecode(b"Ren\xe9")
    folder.mkdir()
    soundfile.write(tmp_path / "a.wav", SIGNAL, RATE)
    (tmp_path / "a.wav").rename(folder / os.fsdecode(b"caf\xe9.wav"))
    (folder / os.fsdecode(b"caf\xe9.txt")).write_text("hello")
    (utterance,) = read_speech(tmp_path).utterances
    assert (utterance.id, utterance.speaker, utterance.text) == ("café", "René", "hello")
    assert len(read_audio(utterance.audio, RATE)) == len(SIGNAL)
