"""Who speaks when: against brute force, and on composed conversations."""

from itertools import product

import numpy as np
import pympi
import pytest
import soundfile
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

import sslspeech
from sslspeech import InputError
from sslspeech.cli.main import main
from sslspeech.data.audio import read_audio
from sslspeech.data.corpora.synthetic import synthetic_corpus
from sslspeech.data.readers import read_speech
from sslspeech.evaluation.diarization import diarization_errors
from sslspeech.segmentation import voices
from sslspeech.segmentation.speakers import _best_path
from sslspeech.segmentation.turns import Turn

RATE = 16000


def tune(seconds):
    times = np.arange(RATE // 4) / RATE
    notes = 220 * 2 ** (np.random.default_rng(0).integers(12, size=round(4 * seconds)) / 12)
    played = (sum(np.sin(2 * np.pi * k * x * times) / k for k in (1, 2, 3)) for x in notes)
    return 0.1 * np.concatenate([note * np.exp(-4 * times) for note in played])


def conversation(path, utterances):
    """After some music, and with a burst of noise in the middle. Returns who speaks when."""
    random = np.random.default_rng(0)
    parts, turns = [tune(4), np.zeros(RATE)], []
    for number, utterance in enumerate(utterances):
        samples, start = read_audio(utterance.audio, RATE).numpy(), sum(map(len, parts)) / RATE
        first, last = np.flatnonzero(abs(samples) > 0.05 * samples.max())[[0, -1]] / RATE
        turns.append(Turn(start + first, start + last, utterance.speaker))
        parts += [0.05 * samples / samples.std(), np.zeros(RATE // 2)]
        if number == 3:
            parts += [random.normal(0, 0.05, 3 * RATE), np.zeros(RATE // 2)]
    signal = np.concatenate(parts)
    soundfile.write(path, signal + random.normal(0, 2e-4, len(signal)), RATE)
    return turns


def error_rate(reference, found):
    errors = diarization_errors(reference, found)
    return (errors["missed"] + errors["added"] + errors["confused"]) / errors["speech"]


@pytest.fixture(scope="module")
def dialogue(tmp_path_factory):
    spoken = read_speech(synthetic_corpus("en")).utterances
    ana, ben = ([u for u in spoken if u.speaker == name] for name in ("f1", "m1"))
    path = tmp_path_factory.mktemp("dialogue") / "my talk.wav"
    turns = conversation(path, [u for pair in zip(ana[:8], ben, strict=False) for u in pair])
    return path, turns, {"Ana": ana[-1].audio, "Ben": ben[-1].audio}


def test_the_command_prints_who_speaks_and_leaves_out_music_and_noise(dialogue, capsys):
    path, turns, samples = dialogue
    main(["segment", str(path), "--sample", f"Ben={samples['Ben']}"])
    lines = [line.split() for line in capsys.readouterr().out.splitlines()]
    assert {(len(x), x[0], x[1]) for x in lines} == {(10, "SPEAKER", "my_talk")}
    found = [Turn(float(x[3]), float(x[3]) + float(x[4]), x[7]) for x in lines]
    assert [turn.speaker for turn in found] == ["speaker_1", "Ben"] * 8
    assert error_rate(turns, found) < 0.03


@pytest.mark.parametrize("format", ["elan", "textgrid"])
def test_its_files_are_read_back_as_empty_segments(dialogue, tmp_path, format):
    path, _, samples = dialogue
    (tmp_path / path.name).write_bytes(path.read_bytes())
    turns = sslspeech.segment(tmp_path, tmp_path, samples=samples, format=format)["my talk"]
    corpus = read_speech(tmp_path)
    assert [(u.start, u.end, u.speaker) for u in corpus.utterances] == turns
    assert all(u.is_empty_segment for u in corpus.utterances)
    assert not corpus.concerns
    if format == "elan":
        assert set(pympi.Eaf(str(tmp_path / "my talk.eaf")).get_tier_names()) == {"Ana", "Ben"}


def test_a_given_number_is_kept_and_silence_has_no_speaker(dialogue, tmp_path, caplog):
    for count in (1, 3):
        found = sslspeech.segment(dialogue[0], speakers=count)["my talk"]
        assert len({turn.speaker for turn in found}) == count
    for seconds in (0.005, 3):
        soundfile.write(tmp_path / "quiet.wav", np.zeros(round(seconds * RATE)), RATE)
        assert sslspeech.segment(tmp_path) == {"quiet": []}
    assert "no speech was found" in caplog.text
    with pytest.raises(InputError, match="sample of Ana holds no speech"):
        sslspeech.segment(dialogue[0], samples={"Ana": tmp_path / "quiet.wav"})


def test_real_speakers_are_counted_and_told_apart(corpus_folder, tmp_path):
    spoken = read_speech(corpus_folder("an4") / "wav" / "an4test_clstk").utterances
    four = sorted({u.speaker for u in spoken})[::3]
    clips = sorted((u for u in spoken if u.speaker in four), key=lambda u: u.id)
    turns = conversation(tmp_path / "talk.wav", clips)
    assert error_rate(turns, sslspeech.segment(tmp_path)["talk"]) < 0.15


def test_the_evidence_is_that_of_the_joint_gaussian():
    classes, frames = np.array([0, 0, 1, 2, 2, 2]), np.random.default_rng(0).normal(size=(6, 2))
    members = np.eye(3)[classes]
    shifts = voices.SPEAKER_VARIANCE + voices.CLASS_VARIANCE * members @ members.T
    ratio = multivariate_normal(cov=np.eye(6) + shifts).logpdf(frames.T).sum()
    ratio -= multivariate_normal(cov=np.eye(6)).logpdf(frames.T).sum()
    sums = voices.Voices(members.sum(0), members.T @ frames, np.zeros(()), np.zeros(()))
    assert sums.evidence() == pytest.approx(ratio)


@given(st.integers(0, 1000), st.integers(1, 5))
def test_the_best_path_is_that_of_enumeration(seed, spans):
    random = np.random.default_rng(seed)
    scores, costs = random.normal(size=(spans, 3)), random.random(spans - 1)

    def total(path):
        return scores[range(spans), path].sum() - costs[np.diff(path) != 0].sum()

    best = max(total(list(path)) for path in product(range(3), repeat=spans))
    assert total(_best_path(scores, costs)) == pytest.approx(best)


def test_diarization_errors_on_paper():
    reference = [Turn(0, 4, "a"), Turn(5, 9, "b")]
    found = [Turn(1, 6, "x"), Turn(6, 10, "y")]
    errors = diarization_errors(reference, found, collar=0)
    assert errors == {"speech": 8, "missed": 1, "added": 2, "confused": 1}
    assert diarization_errors(reference, found, collar=0.5)["speech"] == 6
