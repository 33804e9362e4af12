"""Drafting transcripts of long recordings, speaker by speaker, or of a person's own segments."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

from sslspeech.alignment.output import AnnotationWriter
from sslspeech.alignment.phrases import into_subtitles, into_utterances
from sslspeech.alignment.tiers import Labels
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.formats.corpus_output import write_corpus
from sslspeech.data.tokenizer import SILENCE
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.runtime.outputs import OutputFiles

Divisions = Mapping[Utterance, Sequence[Utterance]]  # The utterances found in whole recordings.


class Transcript(NamedTuple):
    """An utterance's words, timed from its own start. `partial` flags a search cut short."""

    id: str
    words: list[Word]
    partial: bool

    @property
    def text(self) -> str:
        """The transcript's words, joined by spaces."""
        return " ".join(word.text for word in self.words)

    @property
    def confidence(self) -> float:
        """The mean confidence of the words, or 0 if there is none."""
        return sum(word.confidence for word in self.words) / max(1, len(self.words))


def in_recordings(found: Sequence[Transcript], features: FeatureSet) -> dict[str, list[Word]]:
    """Return each transcript's tokens without its pauses, timed from the start of its recording."""
    starts = {u.id: u.start for u in features.utterances}
    return {
        transcript.id: [
            word.shifted(starts[transcript.id]) for word in transcript.words if word.text != SILENCE
        ]
        for transcript in found
    }


def divided(corpus: Corpus, divisions: Divisions) -> Corpus:
    """Return the corpus with each recording in `divisions` replaced by its utterances."""
    parts = [part for whole in corpus.utterances for part in divisions.get(whole, [whole])]
    return replace(corpus, utterances=parts)


def rejoined(found: Sequence[Transcript], corpus: Corpus, divisions: Divisions) -> list[Transcript]:
    """Return a transcript for each utterance of the corpus as it was before it was `divided`."""
    by_id = {transcript.id: transcript for transcript in found}
    transcripts = []
    for whole in corpus.utterances:
        if whole in divisions:
            parts = [(u.start, by_id[u.id]) for u in divisions[whole] if u.id in by_id]
            words = [word.shifted(start) for start, part in parts for word in part.words]
            transcripts.append(Transcript(whole.id, words, any(x.partial for _, x in parts)))
        elif whole.id in by_id:
            transcripts.append(by_id[whole.id])
    return transcripts


def export(
    features: FeatureSet,
    texts: Mapping[str, str],
    format: str,
    folder: Path,
    files: OutputFiles,
    confidences: Mapping[str, float] | None = None,
) -> None:
    """Write the utterances that have one of these texts as a Kaldi or Lhotse corpus."""
    utterances = []
    for u in (u for u in features.corpus.utterances if u.id in texts):
        end = u.start + features.lengths[u.id] / features.front_end.frame_rate
        utterances.append(replace(u, text=texts[u.id], end=end if u.is_precomputed else u.end))
    write_corpus(utterances, format, folder, files, confidences)


def write_drafts(
    writer: AnnotationWriter, features: FeatureSet, found: Sequence[Transcript], level: str
) -> None:
    """Write a file for each recording, with tokens of this `level` under their utterances."""
    utterances = {u.id: u for u in features.utterances}
    labels = {}
    for name, tokens in in_recordings(found, features).items():
        end = utterances[name].end or float("inf")
        words = [word._replace(end=min(word.end, end)) for word in tokens]
        if writer.format in ("srt", "vtt"):
            phrases = into_subtitles(words)
        else:
            phrases = into_utterances(words, utterances[name])
        labels[name] = Labels({level: words}, phrases, is_draft=True)
    writer.write(features, labels)
