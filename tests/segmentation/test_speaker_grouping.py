"""VBx against brute force, and the grouping and naming of voices that are made up."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.stats import multivariate_normal

from sslspeech.segmentation import speakers
from sslspeech.segmentation.cells import Cells
from sslspeech.segmentation.encoder import DIMENSION
from sslspeech.segmentation.frames import BANDS, Frames
from sslspeech.segmentation.people import name_speakers
from sslspeech.segmentation.speech import speech_spans
from sslspeech.segmentation.turns import Diarization, Turn, diarize
from sslspeech.segmentation.vbx import forward_backward, vbx
from sslspeech.segmentation.voices import Voices


@given(st.integers(0, 1000), st.integers(1, 4))
def test_the_sums_over_paths_are_those_of_enumeration(seed, steps):
    random = np.random.default_rng(seed)
    scores, priors = random.normal(size=(steps, 2)), random.dirichlet([1, 1])
    loops = random.random(steps - 1)
    posteriors, draws, total = np.zeros((steps, 2)), np.zeros(2), 0
    for path in map(np.array, product(range(2), repeat=steps)):
        for kept in product([False, True], repeat=steps - 1):
            is_drawn = ~np.array([False, *kept])
            if (is_drawn[1:] | (np.diff(path) == 0)).all():
                weight = np.exp(scores[range(steps), path].sum()) * priors[path[is_drawn]].prod()
                weight *= np.where(kept, loops, 1 - loops).prod()
                posteriors[range(steps), path] += weight
                draws += weight * np.bincount(path[is_drawn], minlength=2)
                total += weight
    paths = forward_backward(scores, priors, loops)
    np.testing.assert_allclose(paths.posteriors, posteriors / total)
    np.testing.assert_allclose(paths.draws, draws / total)
    assert paths.log_total == pytest.approx(np.log(total))


def test_the_bound_for_one_speaker_is_the_exact_evidence():
    embeddings = np.random.default_rng(0).normal(1, size=(5, 3))
    _, bounds = vbx(embeddings, np.ones(5), np.full(4, 0.9), np.zeros(5, int), 0.7, 1)
    evidence = multivariate_normal(cov=np.eye(5) + 0.7).logpdf(embeddings.T).sum()
    of_no_speaker = multivariate_normal(cov=np.eye(5)).logpdf(embeddings.T).sum()
    assert bounds[-1] == pytest.approx(evidence - of_no_speaker)


@pytest.mark.parametrize("seed", range(3))
def test_vbx_raises_its_bound_and_drops_the_speakers_that_it_does_not_need(seed):
    random = np.random.default_rng(seed)
    said = np.array([0, 1, 0, 2, 1, 2]).repeat(20)
    embeddings = random.normal(size=(3, 30))[said] + random.normal(size=(120, 30))
    guess = 2 * said + random.integers(2, size=120)
    posteriors, bounds = vbx(embeddings, np.full(120, 0.5), np.full(119, 0.9), guess, 1, 5)
    assert (np.diff(bounds) > -1e-6).all()
    assert len(set(posteriors.argmax(1))) == len(set(zip(said, posteriors.argmax(1), strict=True)))
    assert len(set(posteriors.argmax(1))) == 3


def test_a_recording_too_long_to_link_whole_is_grouped_alike(monkeypatch):
    random = np.random.default_rng(0)
    said = np.array([0, 1, 0, 2, 1, 2]).repeat(31)
    embeddings = np.eye(DIMENSION)[said] + random.normal(0, 0.03, (len(said), DIMENSION))
    cells = Cells(40 * np.arange(len(said))[:, None] + [0, 40], embeddings, np.ones(len(said)))
    monkeypatch.setattr(speakers, "MOST_LINKED", 50)
    assert speakers.group_by_speaker(cells, None).tolist() == said.tolist()


@given(st.integers(0, 1000), st.floats(0, 1), st.floats(0, 1))
def test_a_higher_sensitivity_loses_no_speech(seed, first, second):
    random = np.random.default_rng(seed)
    frames = Frames(random.lognormal(0, 3, (30, BANDS)).repeat(8, 0), random.random(30).repeat(8))
    fewer, more = (speech_spans(frames, x) for x in sorted([first, second]))
    assert all(any(c <= a and b <= d for c, d in more) for a, b in fewer)


def test_speech_without_a_pause_is_cut_where_it_is_quiet():
    mels = np.ones((2300, BANDS), np.float32)
    mels[1195:1205] = 0.01
    first, second = diarize(Frames(mels, np.ones(2300)), 1).times
    assert [*first, *second] == pytest.approx([0, 12, 12, 23], abs=0.05)


def recording(*people):
    """Each of these people, who sound nothing alike, speaks for 10 s."""
    voices = Voices(10 * np.eye(DIMENSION)[list(people)], np.full(len(people), 10.0))
    order = np.arange(len(people))
    return Diarization(10.0 * order[:, None] + [0, 10], order, voices)


def names_in(recordings, samples=None, **earlier):
    turns = {
        name: [Turn(10 * at, 10 * at + 10, x) for at, x in enumerate(own)]
        for name, own in earlier.items()
    }
    named = name_speakers(recordings, samples or {}, turns)
    return [[turn.speaker.removeprefix("speaker ") for turn in own] for own in named.values()]


def test_people_are_numbered_as_they_first_speak_unless_a_sample_names_them():
    recordings = {"a": recording(5, 3), "silent": recording(), "b": recording(4, 3, 5)}
    assert names_in(recordings) == [["1", "2"], [], ["3", "2", "1"]]
    samples = {"Ana": recording(3).voices, "Ben": recording(9).voices}
    assert names_in(recordings, samples) == [["1", "Ana"], [], ["2", "Ana", "1"]]


def test_two_speakers_of_one_recording_never_share_a_name():
    assert sorted(names_in({"a": recording(1), "b": recording(1, 1)})[1]) == ["1", "2"]


def test_numbers_that_were_each_recordings_own_become_the_folders():
    recordings = {"a": recording(1, 2), "b": recording(3, 2), "c": recording(1)}
    local = ["speaker 1", "speaker 2"]
    assert names_in(recordings, a=local, b=local, c=local[:1]) == [["1", "2"], ["3", "2"], ["1"]]


def test_a_name_outranks_a_number_which_then_goes_to_nobody_else():
    recordings = {"a": recording(1), "b": recording(1), "c": recording(1, 2)}
    named = names_in(recordings, a=["speaker 1"], b=["Ana"], c=["speaker 1"])
    assert named == [["Ana"], ["Ana"], ["Ana", "2"]]
