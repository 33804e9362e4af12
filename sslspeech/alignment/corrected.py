"""Training on the word and phone boundaries that a corpus gives."""

import logging
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Segment, Utterance
from sslspeech.errors import InputError
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import SpeechBatch
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.phone_graph import NOISE
from sslspeech.models.hmm_scorer import HmmScorer, pdf_table
from sslspeech.runtime.devices import send

log = logging.getLogger(__name__)

# For each frame that a path spends in a phone that the boundaries rule out. It is finite, so that
# a phone that is marked shorter than its states allow does not lose its utterance.
PENALTY = -50.0


class CorrectedSpeech(TranscribedSpeech):
    """Speech whose alignments keep to the timed words and phones that its utterances have."""

    @classmethod
    def of(cls, speech: TranscribedSpeech) -> "CorrectedSpeech":
        """Return `speech` as corrected speech, or raise `InputError` if it has no usable times."""
        corrected = cls(speech.features, speech.transcripts, speech.lang)
        utterances = speech.features.utterances
        phones = set(speech.lang.phones)
        with_words = sum(map(corrected._has_timed_words, utterances))
        with_phones = sum(any(x.label in phones for x in u.phones) for u in utterances)
        if not with_words and not with_phones:
            raise InputError(
                "data.boundaries needs a tier of the transcripts' words, or of the lexicon's phones"
            )
        message = "of %d utterances, %d keep their word boundaries and %d their phone boundaries"
        log.info(message, len(utterances), with_words, with_phones)
        if mismatched := sum(bool(u.words) for u in utterances) - with_words:
            log.warning(
                "%d utterance(s) have timed words that are not their transcript's", mismatched
            )
        return corrected

    def label_scores(
        self, model: HmmScorer, batch: SpeechBatch, graphs: Sequence[HmmGraph]
    ) -> Tensor:
        scores = super().label_scores(model, batch, graphs)
        phones = model.hmm.tree.phone_of_pdfs[pdf_table(graphs).numpy()].repeat(2, 1)
        ruled_out = [
            ~self._allowed(utterance, scores.shape[1])[:, label_phones]
            for utterance, label_phones in zip(batch.utterances, phones, strict=True)
        ]
        return scores + PENALTY * send(torch.from_numpy(np.stack(ruled_out)), scores.device)

    def signature(self) -> list[object]:
        return [*super().signature(), [repr((u.words, u.phones)) for u in self.features.utterances]]

    def _has_timed_words(self, utterance: Utterance) -> bool:
        lexicon = self.lang.lexicon
        tokens = [token for word in utterance.words for token in lexicon.tokenize(word.label or "")]
        return bool(tokens) and tokens == list(self.transcripts[utterance.id])

    def _allowed(self, utterance: Utterance, frames: int) -> np.ndarray:
        """Return which phones each frame may be in, [frames, phones]."""
        lang = self.lang
        rate = self.features.front_end.frame_rate
        allowed = np.ones((frames, len(lang.phones)), bool)

        def rows(segment: Segment) -> np.ndarray:
            return allowed[max(0, round(segment.start * rate)) : max(0, round(segment.end * rate))]

        if self._has_timed_words(utterance):
            allowed[:, context.NOISE :] = False
            for word in utterance.words:
                tokens = lang.lexicon.tokenize(word.label or "")
                inside = rows(word)
                # For each token, the phones of each of its pronunciations.
                said = [
                    [np.array(x.symbols) // context.PLACES for x in lang.entries(token) or [NOISE]]
                    for token in tokens
                ]
                if said and len(inside):
                    any_phone = np.concatenate([phones for variants in said for phones in variants])
                    inside[:] = False
                    inside[1:-1, any_phone] = True
                    inside[0, [phones[0] for phones in said[0]]] = True
                    inside[-1, [phones[-1] for phones in said[-1]]] = True
        for phone in utterance.phones:
            inside = rows(phone)
            is_marked = np.array(lang.phones) == phone.label
            if inside[:, is_marked].any():  # Otherwise its word's pronunciations lack it.
                inside[:] = is_marked
        return allowed
