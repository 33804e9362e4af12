"""`features.group_seconds=auto`, which groups nameless clips only where a pilot model gains."""

import logging
from dataclasses import replace
from unittest.mock import patch

import pytest
from running import run_experiment
from small_runs import WEIGHTS, listing

import sslspeech
from sslspeech.data.readers import read_speech
from sslspeech.recognition.grouping import GROUP_SECONDS
from sslspeech.recognition.scoring import ScoredHypotheses

QUICK = ("model.stages=[mono]", "trainer.max_epochs=2", "decoding.vocabulary=closed", *WEIGHTS)


@pytest.mark.parametrize(
    ("nameless", "helps", "seconds"),
    [(True, True, GROUP_SECONDS), (True, False, 0), (False, True, 0)],
)
def test_only_nameless_clips_that_gain_are_grouped(
    corpus, tmp_path, caplog, nameless, helps, seconds
):
    if nameless:
        clips = [replace(u, speaker=u.id) for u in read_speech(corpus).utterances]
        corpus = listing(tmp_path / "clips.csv", clips)
    settings = f"data.path={corpus}", "features.group_seconds=auto", "data.division=shuffled"
    with (
        patch("sslspeech.recognition.grouping.FEWEST_CLIPS", 10),
        patch.object(ScoredHypotheses, "is_clearly_worse_than", return_value=helps),
        caplog.at_level(logging.INFO, "sslspeech"),
    ):
        run_experiment(tmp_path / "run", "recognize", *QUICK, *settings)
    assert ("a pilot model has" in caplog.text) == nameless
    assert sslspeech.load(tmp_path / "run").pipeline.group_seconds == seconds
