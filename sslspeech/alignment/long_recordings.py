"""Where to cut a recording and its transcript, if they are too long to align in one piece."""

from collections.abc import Sequence

import numpy as np
import torch

from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import LONGEST_PIECE
from sslspeech.features.projection import Projection
from sslspeech.fsa import trellis
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.alignment import Alignment
from sslspeech.fsa.graphs.arcs import SILENCE_WORD
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.models.hmm import HMM, HmmScorer

LOOKAHEAD = 15.0
MAX_WORDS_PER_SECOND = 8
# Wide, so that the path survives a stretch where the transcript is wrong.
WINDOW_BEAM = 3000.0


def aligned_cuts(
    features: FeatureSet,
    utterance: Utterance,
    words: Sequence[str],
    lang: Lang,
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
    model, statics = HmmScorer(hmm), features.batch([utterance]).frames.to(hmm.device)
    cuts, counts, frame, word = [], [], 0, 0
    while statics.shape[1] - frame > window:
        per_second = max(MAX_WORDS_PER_SECOND, 2 * len(words) * rate / statics.shape[1])
        coming = words[word : word + round(per_second * window / rate)]
        graph = expand(lang.transcript_graph(coming, open_ended=True), hmm.tree)
        lengths = torch.tensor([window])
        frames = projection(statics[:, frame : frame + window], lengths)
        scores = model.label_scores(frames, lengths, [graph])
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
