"""The `sat` stage is left out where speakers say too little to be adapted to."""

from dataclasses import replace

import pytest
from small_runs import small_corpus

from sslspeech.data.readers import read_speech
from sslspeech.features.batches import FeatureSet
from sslspeech.features.mfcc import MFCC
from sslspeech.recognition.hmm_design import HmmDesign


@pytest.mark.parametrize(
    ("alone", "speaker_seconds", "last"),
    [(0, 10, "sat"), (8, 10, "sat"), (16, 10, "lda"), (24, 0, "sat"), (24, None, "sat")],
)
def test_speakers_with_enough_speech_must_make_up_half(tmp_path, alone, speaker_seconds, last):
    """Three speakers say eight sentences each, and `alone` of those become their own speakers."""
    corpus = read_speech(small_corpus(tmp_path))
    spoken = sorted(corpus.utterances, key=lambda u: u.speaker)
    corpus.utterances = [replace(u, speaker=u.id) for u in spoken[:alone]] + spoken[alone:]
    design = HmmDesign(speaker_seconds=speaker_seconds)
    assert design.stages_for(FeatureSet(corpus, MFCC()))[-1] == last
