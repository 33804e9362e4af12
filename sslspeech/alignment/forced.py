"""Forced alignment of recordings of any length, with confidences."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from sslspeech.alignment.long_recordings import aligned_cuts
from sslspeech.data.corpus import Utterance
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.arcs import SILENCE_WORD
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HmmScorer
from sslspeech.runtime.ragged import group_max

# Frames are far from independent, so their log-likelihoods are scaled down for a posterior.
CONFIDENCE_SCALE = 0.5


@dataclass(frozen=True)
class AlignedUtterance:
    """An utterance's words and phones, with times in seconds of its recording.

    A confidence is the mean posterior of the aligned phones, frame by frame, against all phones.
    """

    id: str
    recording: str
    speaker: str
    words: list[Word] = field(default_factory=list)
    phones: list[Word] = field(default_factory=list)


def align_features(
    model: AcousticModel, features: FeatureSet, transcripts: Mapping[str, Sequence[str]], lang: Lang
) -> dict[str, AlignedUtterance]:
    """Align each utterance to its words. One that cannot be is skipped, and listed."""
    whole = TranscribedSpeech(features, transcripts, lang)
    whole.drop_too_short(model.hmm.tree.sizes)
    features, corpus, rate = whole.features, features.corpus, features.front_end.frame_rate
    edges, shares = dict[str, list[int]](), {}
    for utterance in features.utterances:
        words, first = transcripts[utterance.id], model.unadapted or model.hmm
        with corpus.skipping(utterance.id):
            cuts, counts = aligned_cuts(features, utterance, words, lang, model.projection, first)
            shares[utterance.id] = [words[a:b] for a, b in pairwise([0, *counts, len(words)])]
            edges |= {utterance.id: cuts} if cuts else {}
    usable = [utterance for utterance in features.utterances if utterance.id in shares]
    features, pieces = features.subset(usable).cut(edges)
    texts = {
        p.id: words for name in pieces for p, words in zip(pieces[name], shares[name], strict=True)
    }

    speech = TranscribedSpeech(features, texts, lang)
    transforms = align_adapted(model, speech)
    confidences = _phone_confidences(model, speech, transforms)

    results = {}
    for utterance in usable:
        if lost := [piece for piece in pieces[utterance.id] if piece.id not in speech.alignments]:
            reason = f"its transcript does not fit the audio from {lost[0].start:.0f} s"
            corpus.skip(utterance.id, reason)
            continue
        recording = utterance.recording or utterance.id
        result = AlignedUtterance(utterance.id, recording, utterance.speaker)
        for piece in pieces[utterance.id]:
            _extend(result, piece, speech, confidences[piece.id], rate)
        results[utterance.id] = result
    return results


@torch.no_grad()
def _phone_confidences(
    model: AcousticModel, speech: TranscribedSpeech, transforms: Tensor | None
) -> dict[str, np.ndarray]:
    tree, scorer, found = model.hmm.tree, HmmScorer(model.hmm), {}
    owners = torch.from_numpy(tree.phone_of_pdfs).to(model.hmm.device)
    for whole in speech.features:
        for batch in whole.to(model.hmm.device).projected(model.projection, transforms).split(8):
            scores = scorer.emissions(batch.frames, batch.lengths)
            for utterance, own in zip(batch.utterances, scores, strict=True):
                if alignment := speech.alignments.get(utterance.id):
                    edges = alignment.edges
                    by_phone = group_max(own[: edges[-1]].T.contiguous(), owners, len(tree.sizes))
                    posteriors = (CONFIDENCE_SCALE * by_phone).softmax(0).cpu().numpy()
                    phones = np.repeat(alignment.symbols // context.PLACES, np.diff(edges))
                    aligned = posteriors[phones, np.arange(len(phones))]
                    found[utterance.id] = np.add.reduceat(aligned, edges[:-1]) / np.diff(edges)
    return found


def _extend(
    result: AlignedUtterance,
    piece: Utterance,
    speech: TranscribedSpeech,
    confidences: np.ndarray,
    rate: float,
) -> None:
    alignment = speech.alignments[piece.id]
    times, first = (piece.start + alignment.edges / rate).tolist(), 0
    for index, word in enumerate(alignment.words.tolist()):
        end = times[index + 1]
        if word != SILENCE_WORD:
            phone = speech.lang.phones[alignment.symbols[index] // context.PLACES]
            result.phones.append(Word(phone, times[index], end, float(confidences[index])))
        if word > SILENCE_WORD:
            text = speech.transcripts[piece.id][word - 2]
            confidence = float(confidences[first : index + 1].mean())
            result.words.append(Word(text, times[first], end, confidence))
        first = index + 1 if word else first
