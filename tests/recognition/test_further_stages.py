"""Perturbed copies, the network, and text without audio."""

import json

import pytest
import torch
from running import run_experiment
from small_runs import SPEECH, WEIGHTS

import sslspeech
from sslspeech import InputError
from sslspeech.data.readers import read_speech
from sslspeech.data.running_text import read_running_text
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.models.network import StateNetwork

pytestmark = pytest.mark.slow

STORY = "1 The tender moon. The tender moon!\n2:14 A tender moon is here\n"


@pytest.fixture(scope="module")
def run(tmp_path_factory, corpus):
    folder = tmp_path_factory.mktemp("further")
    (folder / "story.txt").write_text(STORY)
    settings = f"data.path={corpus}", f"data.text={folder / 'story.txt'}", "data.development=0"
    settings += ("model.stages=[mono,lda]", "model.perturb=true", "model.network=true")
    settings += ("decoding.vocabulary=closed",)
    metrics = run_experiment(
        folder / "run", "recognize", *SPEECH, *WEIGHTS, *settings, "decoding.lm_order=4"
    )
    return folder / "run", metrics


def test_the_network_learns_the_states_and_takes_part_in_the_search(run, corpus):
    folder, metrics = run
    assert [x["stage"] for x in metrics["stages"]] == ["mono", "lda", "perturbed", "network"]
    assert json.loads((folder / "model" / "model.json").read_bytes())["format_version"] == 5
    model = sslspeech.load(folder)
    acoustic, features = model.acoustic, model.pipeline(read_speech(corpus))
    words = {u.id: model.lang.lexicon.tokenize(u.text) for u in features.utterances}
    align_adapted(acoustic, speech := TranscribedSpeech(features, words, model.lang))
    batch = next(iter(features)).projected(acoustic.projection)
    rows, labels, _ = speech.aligned(batch, acoustic.hmm.tree)
    network = acoustic.part(StateNetwork)
    scores = network(batch.frames, batch.lengths) + network.counts.log()
    assert (scores.flatten(0, 1)[rows].argmax(1) == labels // 2).float().mean() > 0.7

    few = features.subset(features.utterances[:4])
    assert all(x.words() == words[u.id] for u, x in model.decode(few))
    torch.nn.init.normal_(network.layers[-1].weight)
    assert not any(x.words() == words[u.id] for u, x in model.decode(few))
    model.acoustic = acoustic.gaussians_alone()
    assert any(x.words() == words[u.id] for u, x in model.decode(few))


def test_text_without_audio_gives_words_and_their_order(run):
    model = sslspeech.load(run[0])
    lm = model.lms["words"]
    assert "tender" in model.decoder().grammar.symbols
    assert lm.order == 4
    assert lm.log_probability(["the", "tender", "moon"]) > lm.log_probability(["the", "moon"])


def test_stories_and_word_lists_are_told_apart(tmp_path):
    def read(text):
        (tmp_path / "text").write_text(text, "utf-16")
        return read_running_text(tmp_path / "text")

    assert read(STORY)[:2] == (
        ("The tender moon.", "The tender moon!", "A tender moon is here"),
        (),
    )
    assert read("moon\r\n\r\ntender\r\n")[:2] == ((), ("moon", "tender"))
    with pytest.raises(InputError, match="holds no text"):
        read(" \n")
