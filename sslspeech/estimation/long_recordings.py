"""Where to cut recordings that are too long to search or align in one piece."""

from collections.abc import Sequence

import numpy as np
import torch

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.features.projection import Projection
from sslspeech.fsa import context, trellis
from sslspeech.fsa.alignment import Alignment
from sslspeech.fsa.expansion import expand
from sslspeech.fsa.graph import SILENCE_WORD
from sslspeech.fsa.phone_graph import Pronouncer
from sslspeech.models.hmm import HMM, FrozenHMM

LONGEST_PIECE = 30.0  # Seconds.
PAUSE = 0.25
LOOKAHEAD = 15.0
MOST_WORDS_PER_SECOND = 8
# Wide, so that the path survives a stretch where the transcript is wrong.
WINDOW_BEAM = 3000.0


def in_pieces(
    features: FeatureSet, seconds: float = LONGEST_PIECE
) -> tuple[FeatureSet, dict[str, list[Utterance]]]:
    """The speech with its long utterances cut at quiet moments, and each utterance's pieces."""
    longest = round(seconds * features.front_end.frame_rate)
    long = (u for u in features.utterances if features.lengths[u.id] > longest)
    return features.cut({u.id: quiet_cuts(features, u, longest) for u in long})


def quiet_cuts(features: FeatureSet, utterance: Utterance, longest: int) -> list[int]:
    """Frames at which to cut, each the quietest moment of the second half of a longest piece."""
    rate, column = features.front_end.frame_rate, features.front_end.loudness_column
    frames = features.batch([utterance]).frames[0].numpy()
    # Features without a loudness are cut where they change least.
    level = np.abs(np.diff(frames, axis=0)).sum(1) if column is None else frames[:, column]
    level = np.convolve(level, np.hanning(max(3, round(PAUSE * rate))), "same")
    cuts = [0]
    while len(frames) - cuts[-1] > longest:
        first, last = cuts[-1] + longest // 2, min(cuts[-1] + longest, len(frames) - longest // 10)
        cuts.append(first + int(level[first:last].argmin()))
    return cuts[1:]


def aligned_cuts(
    features: FeatureSet,
    utterance: Utterance,
    words: Sequence[str],
    pronouncer: Pronouncer,
    projection: Projection,
    hmm: HMM,
) -> tuple[list[int], list[int]]:
    """Frames at which to cut, and how many words come before each.

    A window of audio is aligned to however many of the coming words it holds. Its end is least
    sure, so the cut goes in the longest pause well before that, and the next window starts there.
    """
    rate = features.front_end.frame_rate
    piece, window = round(LONGEST_PIECE * rate), round((LONGEST_PIECE + LOOKAHEAD) * rate)
    if features.lengths[utterance.id] <= window:
        return [], []
    model, statics = FrozenHMM(hmm), features.batch([utterance]).frames.to(hmm.device)
    cuts, counts, frame, word = [], [], 0, 0
    while statics.shape[1] - frame > window:
        per_second = max(MOST_WORDS_PER_SECOND, 2 * len(words) * rate / statics.shape[1])
        coming = words[word : word + round(per_second * window / rate)]
        graph = expand(pronouncer.transcript_graph(coming, open_ended=True), hmm.tree)
        lengths = torch.tensor([window])
        scores = model.label_scores(
            projection(statics[:, frame : frame + window], lengths), lengths, [graph]
        )
        totals, path = trellis.viterbi([graph.fsa], scores, lengths, WINDOW_BEAM)
        if not totals.isfinite().all():
            raise InputError(f"the alignment is lost {frame / rate:.0f} s into {utterance.audio}")
        found = Alignment.of_path(graph, path[0].cpu().numpy(), hmm.tree.roots.shape[1])

        # Candidates: within a pause, by its length in the piece's second half, or at a word's end.
        starts, ends = (x.clip(piece // 2, piece) for x in (found.edges[:-1], found.edges[1:]))
        pauses = (found.words == SILENCE_WORD) * (ends - starts)
        margin = hmm.tree.sizes[context.SILENCE]
        if pauses.max() > 2 * margin:
            phone = pauses.argmax()
            cut, before = (starts[phone] + ends[phone]) // 2, phone
        else:
            phone = np.where(found.words > 0, abs(found.edges[1:] - piece), np.inf).argmin()
            cut, before = found.edges[phone + 1], phone + 1
        frame, word = frame + int(cut), word + int((found.words[:before] > SILENCE_WORD).sum())
        cuts.append(frame)
        counts.append(word)
    return cuts, counts
