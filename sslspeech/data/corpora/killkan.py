"""Killkan, the Kichwa radio drama of Taguchi and others (2024), divided by episode."""

import re
from dataclasses import replace

from sslspeech.data.corpus import Corpus

# A download also holds whole episodes, and an older cut of the first. They repeat these clips.
CLIP = re.compile(r"(?:^|/)Chapter(?P<episode>\d+)/(?P<clip>\d+)/(?P=clip)\.\w+$")
HELD_OUT_EPISODES = {14: "development", 15: "test", 16: "test"}


def by_episode(corpus: Corpus) -> Corpus:
    """Return the corpus's numbered clips alone, each in the subset of its episode."""
    clips = []
    for utterance in corpus.utterances:
        if match := CLIP.search(utterance.audio.as_posix()):
            subset = HELD_OUT_EPISODES.get(int(match["episode"]), "train")
            clips.append(replace(utterance, subset=subset))
    if not clips:
        raise corpus.nothing_usable("Killkan clips, such as Chapter1/1/1.mp4")
    return replace(corpus, utterances=clips)
