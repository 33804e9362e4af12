"""Dividing transcribed speech so that two rounds of transcribing can be compared."""

import shutil
from dataclasses import replace

import numpy as np
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from omegaconf import OmegaConf
from running import config

from sslspeech.data.corpus import Utterance
from sslspeech.data.splits import split_stably, split_utterances, within_minutes
from sslspeech.recognition.config import SpeechConfig
from sslspeech.recognition.datasets import load_speech
from sslspeech.recognition.setup import RecognizerSetup


@pytest.fixture(scope="module")
def segments(tmp_path_factory):
    """300 segments of two seconds, by 15 speakers."""
    audio = tmp_path_factory.mktemp("story") / "story.wav"
    audio.write_bytes(b"No audio is read.")
    return [
        Utterance(f"s-{n}", audio, f"p{n // 20}", start=2 * n, end=2 * n + 2) for n in range(300)
    ]


def write_clips(folder, names):
    for name in names:
        path = folder / f"{name}.wav"
        path.parent.mkdir(parents=True, exist_ok=True)
        random = np.random.default_rng(list(name.encode()))
        soundfile.write(path, random.normal(0, 0.1, random.integers(3000, 5000)), 8000)
        path.with_suffix(".txt").write_text(f"clip {name}")


def split_of(*overrides):
    settings = OmegaConf.to_container(config("recognize", *overrides), resolve=True)
    checked = SpeechConfig.of(settings)
    return RecognizerSetup.from_config(checked).split(load_speech(checked.data), 0)


@given(seed=st.integers(0, 99), count=st.integers(20, 300), test=st.sampled_from([0, 0.2]))
def test_adding_segments_moves_none_into_or_out_of_development(segments, seed, count, test):
    earlier = [segments[n] for n in sorted(np.random.default_rng(seed).permutation(300)[:count])]
    earlier = [
        replace(u, id=f"s-{n}") for n, u in enumerate(earlier)
    ]  # Numbered as they were then.
    before, after = (split_stably(x, 0.1, test, seed) for x in (earlier, segments))
    held = {u.start for u in after.development}
    assert {u.start for u in before.development} == held & {u.start for u in earlier}
    assert 12 <= len(held) <= 50
    assert sorted(u.start for part in after for u in part) == [u.start for u in segments]
    assert not {u.speaker for u in after.train} & {u.speaker for u in after.test}


def test_a_corpus_may_grow_and_move_and_its_stems_may_clash(tmp_path):
    write_clips(tmp_path / "may", [f"ana/{n}" for n in range(40)])
    shutil.copytree(tmp_path / "may", tmp_path / "june")
    write_clips(tmp_path / "june", [f"speaker{n}/{n}" for n in range(12)])
    may, june = (split_of(f"data.path={tmp_path / x}").development for x in ("may", "june"))
    assert may
    assert [u.text for u in may] == [u.text for u in june if u.speaker == "ana"]


def test_a_named_corpus_keeps_the_division_of_its_release(tmp_path):
    write_clips(tmp_path, [f"ana/{n}" for n in range(30)])
    for overrides in (["data=mboshi", "data.test=0"], ["data.division=shuffled"]):
        split = split_of(f"data.path={tmp_path}", "data.development=0.2", *overrides)
        assert split == split_utterances([u for part in split for u in part], 0.2, 0, 0)


def test_more_minutes_keep_those_of_fewer(segments):
    two, three = (within_minutes(segments, minutes, 0) for minutes in (2, 3))
    assert (len(two), len(three)) == (60, 90)
    assert set(two) < set(three)
    assert set(two) != set(within_minutes(segments, 2, 1))


def test_killkan_is_divided_by_episode_and_a_downloads_other_audio_is_left_out(tmp_path):
    clips = [f"Chapter{episode}/{n}/{n}" for episode in (1, 14, 15, 16, 17) for n in (1, 2)]
    write_clips(tmp_path / "data", [*clips, "Chapter1/whole", "Chapter1/2/01 MASTER K12"])
    split = split_of("data=killkan", f"data.path={tmp_path}")
    episodes = [sorted(int(u.audio.parts[-3][7:]) for u in part) for part in split]
    assert episodes == [[1, 1, 17, 17], [14, 14], [15, 15, 16, 16]]


@pytest.mark.slowest
def test_nineteen_minutes_of_killkan_include_their_development_speech(corpus_folder):
    train, development, test = split_of(
        "data=killkan", f"data.path={corpus_folder('killkan')}", "data.minutes=19"
    )
    assert 18.7 < sum(u.end - u.start for u in train + development) / 60 <= 19
    assert development
    assert {u.subset for u in train + development} == {"train"}
    assert len(test) == 407
