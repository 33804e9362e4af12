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
from sslspeech.models.hmm import HmmScorer, pdf_table
from sslspeech.runtime.devices import send

log = logging.getLogger(__name__)

# For each frame that a path spends in a phone that the boundaries rule out. It is finite, so that
# a phone that is marked shorter than its states allow does not lose its utterance.
PENALTY = -50.0


class CorrectedSpeech(TranscribedSpeech):
    """Speech whose alignments keep to the timed words and phones that its utterances have."""

    @classmethod
    def of(cls, speech: TranscribedSpeech) -> "CorrectedSpeech":
        """The same speech. It is an error if none of it has times that can be used."""
        made = cls(speech.features, speech.transcripts, speech.lang)
        utterances, phones = speech.features.utterances, set(speech.lang.phones)
        words = sum(map(made._has_timed_words, utterances))
        timed = sum(any(x.label in phones for x in u.phones) for u in utterances)
        if not words + timed:
            raise InputError(
                "data.boundaries needs a tier of the transcripts' words, or of the lexicon's phones"
            )
        message = "of %d utterances, %d keep their word boundaries and %d their phone boundaries"
        log.info(message, len(utterances), words, timed)
        if other := sum(bool(u.words) for u in utterances) - words:
            log.warning("%d utterance(s) have timed words that are not their transcript's", other)
        return made

    def label_scores(
        self, model: HmmScorer, batch: SpeechBatch, graphs: Sequence[HmmGraph]
    ) -> Tensor:
        scores = super().label_scores(model, batch, graphs)
        phones = model.hmm.tree.phone_of_pdfs[pdf_table(graphs).numpy()].repeat(2, 1)
        ruled_out = [
            ~self._allowed(utterance, scores.shape[1])[:, own]
            for utterance, own in zip(batch.utterances, phones, strict=True)
        ]
        return scores + PENALTY * send(torch.from_numpy(np.stack(ruled_out)), scores.device)

    def signature(self) -> list[object]:
        return [*super().signature(), [repr((u.words, u.phones)) for u in self.features.utterances]]

    def _has_timed_words(self, utterance: Utterance) -> bool:
        timed = [
            x for word in utterance.words for x in self.lang.lexicon.tokenize(word.label or "")
        ]
        return bool(timed) and timed == list(self.transcripts[utterance.id])

    def _allowed(self, utterance: Utterance, frames: int) -> np.ndarray:
        """[frames, phones]: which phones each frame may be in."""
        lang, rate = self.lang, self.features.front_end.frame_rate
        allowed = np.ones((frames, len(lang.phones)), bool)

        def rows(segment: Segment) -> np.ndarray:
            return allowed[max(0, round(segment.start * rate)) : max(0, round(segment.end * rate))]

        if self._has_timed_words(utterance):
            allowed[:, context.NOISE :] = False
            for word in utterance.words:
                tokens, inside = lang.lexicon.tokenize(word.label or ""), rows(word)
                said = [[np.array(x.symbols) for x in lang.entries(w) or [NOISE]] for w in tokens]
                if said and len(inside):
                    inside[:] = False
                    inside[
                        1:-1, np.concatenate([x for own in said for x in own]) // context.PLACES
                    ] = True
                    inside[0, [x[0] // context.PLACES for x in said[0]]] = True
                    inside[-1, [x[-1] // context.PLACES for x in said[-1]]] = True
        for phone in utterance.phones:
            inside, own = rows(phone), np.array(lang.phones) == phone.label
            if inside[:, own].any():  # Otherwise its word's pronunciations lack it.
                inside[:] = own
        return allowed
