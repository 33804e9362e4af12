"""Decoding audio into the lattices and frames that an index stores or a query is matched with."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.features.batches import SpeechBatch
from sslspeech.features.cutting import in_pieces
from sslspeech.fsa.graphs import context
from sslspeech.fsa.lattice.word_lattice import Lattice
from sslspeech.models.hmm import HMM, HmmScorer
from sslspeech.recognition.decoder import MAX_SCORES
from sslspeech.recognition.model import Recognizer
from sslspeech.retrieval.dtw import unit_rows
from sslspeech.runtime.threads import one_blas_thread

LONGEST_PIECE = 15.0  # Seconds. A piece gives at most one hit, and a query is one piece.
FRAME_STEP = 2  # A frame for rescoring is the mean of so many.
POSTERIOR_SCALE = 0.4
FRAME_WEIGHT = 1.25  # Of a row's first half, against its second.
DRAWS = 32  # Frames from each state, which stand for its sound.
BASIS_FRAMES, BASIS_SIZE = 8192, 56


class DecodedPiece(NamedTuple):
    """An utterance, or a piece of it if it is long, with its lattice of phones and its frames."""

    whole: Utterance
    piece: Utterance
    lattice: Lattice
    frames: np.ndarray


@torch.no_grad()
def posterior_basis(recognizer: Recognizer) -> np.ndarray:
    """[states + 1, K]: an affine map to the main directions of the root state posteriors.

    They are those of frames drawn from the model itself, and are partly whitened.
    """
    hmm, random = _first_hmm(recognizer), np.random.default_rng(0)
    drawn = random.integers(hmm.mixtures.gaussians.count, size=BASIS_FRAMES)
    roots = _root_posteriors(HmmScorer(hmm), _frames_of(hmm, drawn, random))
    values, vectors = (x[..., -BASIS_SIZE:] for x in np.linalg.eigh(np.cov(roots.T)))
    basis = vectors / values.clip(min=1e-12) ** 0.25
    return np.ascontiguousarray(np.vstack([basis, -roots.mean(0) @ basis]), np.float32)


class IndexDecoder:
    """Each utterance is normalized by itself and nothing is adapted, so no other can change it."""

    def __init__(self, recognizer: Recognizer, basis: np.ndarray) -> None:
        decoder = recognizer.decoder("phones")
        self._decoder = replace(decoder, options=replace(decoder.options, adaptation="none"))
        self.recognizer, self._model, self.basis = (
            recognizer,
            HmmScorer(_first_hmm(recognizer)),
            basis,
        )

    def __call__(self, corpus: Corpus) -> Iterator[DecodedPiece]:
        whole = self.recognizer.pipeline.per_utterance(corpus)
        features, pieces = in_pieces(whole, LONGEST_PIECE)
        owners = {piece.id: u for u in whole.utterances for piece in pieces[u.id]}
        rows = chain.from_iterable(map(self._rows_of_batch, features))
        for (piece, lattice), own in zip(self._decoder(features), rows, strict=True):
            yield DecodedPiece(owners[piece.id], piece, lattice, own)

    @torch.no_grad()
    def sample_frames(self, phones: Sequence[int]) -> np.ndarray:
        """The rows that a word of these phones would give: each state's, for as long as it lasts.

        Its first and last states are left out, since they depend on the words around it.
        """
        hmm, random = self._model.hmm, np.random.default_rng(0)
        symbols = np.array([context.symbol(x, i, len(phones)) for i, x in enumerate(phones)])
        pdfs = hmm.tree.lookup(context.windows_of(symbols, hmm.tree.width)).ravel()
        pdfs = pdfs[pdfs >= 0][slice(1, -1) if len(phones) > 2 else slice(None)]
        (firsts, sizes, owned), weights = hmm.mixtures.layout, self._model.weights.cpu().numpy()
        drawn = [
            firsts[x]
            + weights[owned[x] :][: sizes[x] - 1].cumsum().searchsorted(random.random(DRAWS))
            for x in pdfs
        ]
        frames = _frames_of(hmm, np.concatenate(drawn), random)
        rows = self._rows(frames.cpu().numpy(), _root_posteriors(self._model, frames), DRAWS)
        ends = (1 + np.exp(hmm.stay_logits.detach().cpu().numpy()[pdfs])).cumsum()
        return rows[ends.searchsorted(np.arange(0.5, ends[-1], FRAME_STEP))]

    def _rows_of_batch(self, whole: SpeechBatch) -> Iterator[np.ndarray]:
        """A CPU takes an utterance at a time, which stays in its cache. A GPU takes many."""
        hmm, frames = self._model.hmm, whole.frames.shape[1]
        size = 1 if hmm.device.type == "cpu" else MAX_SCORES // (hmm.tree.pdfs * frames)
        for batch in whole.to(hmm.device).split(size):
            padded = batch.projected(self._decoder.model.projection).frames
            roots = _root_posteriors(self._model, padded.flatten(0, 1))
            halves = padded.cpu().numpy(), roots.reshape(*padded.shape[:2], -1)
            for first, second, length in zip(*halves, batch.lengths.tolist(), strict=True):
                yield self._rows(first[:length], second[:length], FRAME_STEP)

    @one_blas_thread()  # Its threads would spin against torch's, which run between the calls.
    def _rows(self, frames: np.ndarray, roots: np.ndarray, step: int) -> np.ndarray:
        """A row for every `step` frames. One half is the projected frame, which serves within a
        speaker. The other half is its state posteriors, which carry over to other speakers."""
        steps = np.arange(0, len(frames), step)
        halves = frames, roots @ self.basis[:-1] + self.basis[-1]
        first, second = (unit_rows(np.add.reduceat(half, steps)) for half in halves)
        return unit_rows(np.hstack([FRAME_WEIGHT * first, second]))


def _first_hmm(recognizer: Recognizer) -> HMM:
    return recognizer.acoustic.unadapted or recognizer.acoustic.hmm


def _frames_of(hmm: HMM, drawn: np.ndarray, random: np.random.Generator) -> Tensor:
    """A random frame from each of these Gaussians."""
    gaussians, index = hmm.mixtures.gaussians, torch.from_numpy(drawn).to(hmm.device)
    noise = torch.from_numpy(random.normal(size=(len(drawn), gaussians.dimension))).to(hmm.device)
    return (gaussians.means[index] + gaussians.factors()[index] * noise).float()


def _root_posteriors(model: HmmScorer, frames: Tensor) -> np.ndarray:
    emissions = model.emissions(frames[None], torch.tensor([len(frames)]))[0]
    return (POSTERIOR_SCALE * emissions).softmax(1).sqrt().cpu().numpy()
