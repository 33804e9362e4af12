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
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_parameters import HmmParameters
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.recognition.decoder import MAX_SCORES
from sslspeech.recognition.model import Recognizer
from sslspeech.retrieval.dtw import unit_rows
from sslspeech.runtime.threads import one_blas_thread

LONGEST_PIECE = 15.0  # Seconds. A piece gives at most one hit, and a query is one piece.
FRAME_STEP = 2  # A frame for rescoring is the mean of so many.
POSTERIOR_SCALE = 0.4
FRAME_WEIGHT = 1.25  # Of a row's first half, against its second.
DRAWS = 32  # Frames from each state, which stand for its sound.
BASIS_FRAMES = 8192  # Frames drawn from the model to estimate the basis.
BASIS_SIZE = 56  # The directions that the basis keeps.


class DecodedPiece(NamedTuple):
    """An utterance, or a piece of it if it is long, with its lattice of phones and its frames."""

    whole: Utterance
    piece: Utterance
    lattice: Lattice
    frames: np.ndarray


@torch.no_grad()
def posterior_basis(recognizer: Recognizer) -> np.ndarray:
    """Return an affine map [states + 1, K] to the main directions of the root state posteriors.

    They are those of frames drawn from the model itself, and are partly whitened.
    """
    hmm = _first_hmm(recognizer)
    random = np.random.default_rng(0)
    drawn = random.integers(hmm.mixtures.gaussians.count, size=BASIS_FRAMES)
    roots = _root_posteriors(HmmScorer(hmm), _frames_of(hmm, drawn, random))
    values, vectors = (x[..., -BASIS_SIZE:] for x in np.linalg.eigh(np.cov(roots.T)))
    basis = vectors / values.clip(min=1e-12) ** 0.25
    return np.ascontiguousarray(np.vstack([basis, -roots.mean(0) @ basis]), np.float32)


class IndexDecoder:
    """A decoder of phone lattices and frames, for indexed audio and for spoken queries.

    Each utterance is normalized by itself and nothing is adapted, so no other can change it.
    """

    def __init__(self, recognizer: Recognizer, basis: np.ndarray) -> None:
        decoder = recognizer.decoder("phones")
        self._decoder = replace(decoder, options=replace(decoder.options, adaptation="none"))
        self.recognizer = recognizer
        self._model = HmmScorer(_first_hmm(recognizer))
        self.basis = basis

    def __call__(self, corpus: Corpus) -> Iterator[DecodedPiece]:
        whole = self.recognizer.pipeline.per_utterance(corpus)
        features, pieces = in_pieces(whole, LONGEST_PIECE)
        owners = {piece.id: u for u in whole.utterances for piece in pieces[u.id]}
        rows = chain.from_iterable(map(self._rows_of_batch, features))
        for (piece, lattice), frames in zip(self._decoder(features), rows, strict=True):
            yield DecodedPiece(owners[piece.id], piece, lattice, frames)

    @torch.no_grad()
    def sample_frames(self, phones: Sequence[int]) -> np.ndarray:
        """Return the rows that a word of these phones would give: each state's, for its duration.

        Its first and last states are left out, since they depend on the words around it.
        """
        hmm = self._model.hmm
        random = np.random.default_rng(0)
        symbols = np.array([context.symbol(x, i, len(phones)) for i, x in enumerate(phones)])
        pdfs = hmm.tree.lookup(context.windows_of(symbols, hmm.tree.width)).ravel()
        pdfs = pdfs[pdfs >= 0]
        if len(phones) > 2:
            pdfs = pdfs[1:-1]
        firsts, sizes, owned = hmm.mixtures.layout
        weights = self._model.weights.cpu().numpy()
        drawn = []  # For each state, Gaussians drawn by their weights.
        for pdf in pdfs:
            cumulative = weights[owned[pdf] :][: sizes[pdf] - 1].cumsum()
            drawn.append(firsts[pdf] + cumulative.searchsorted(random.random(DRAWS)))
        frames = _frames_of(hmm, np.concatenate(drawn), random)
        rows = self._rows(frames.cpu().numpy(), _root_posteriors(self._model, frames), DRAWS)
        ends = (1 + np.exp(hmm.stay_logits.detach().cpu().numpy()[pdfs])).cumsum()
        return rows[ends.searchsorted(np.arange(0.5, ends[-1], FRAME_STEP))]

    def _rows_of_batch(self, whole: SpeechBatch) -> Iterator[np.ndarray]:
        """Yield the rows of each utterance of a batch.

        A CPU takes an utterance at a time, which stays in its cache. A GPU takes many.
        """
        hmm = self._model.hmm
        frames = whole.frames.shape[1]
        size = 1 if hmm.device.type == "cpu" else MAX_SCORES // (hmm.tree.pdfs * frames)
        for batch in whole.to(hmm.device).split(size):
            padded = batch.projected(self._decoder.model.projection).frames
            roots = _root_posteriors(self._model, padded.flatten(0, 1))
            halves = padded.cpu().numpy(), roots.reshape(*padded.shape[:2], -1)
            for first, second, length in zip(*halves, batch.lengths.tolist(), strict=True):
                yield self._rows(first[:length], second[:length], FRAME_STEP)

    @one_blas_thread()  # Its threads would spin against torch's, which run between the calls.
    def _rows(self, frames: np.ndarray, roots: np.ndarray, step: int) -> np.ndarray:
        """Return a unit row for every `step` frames.

        One half is the projected frame, which serves within a speaker. The other half is its state
        posteriors, which carry over to other speakers.
        """
        steps = np.arange(0, len(frames), step)
        halves = frames, roots @ self.basis[:-1] + self.basis[-1]
        first, second = (unit_rows(np.add.reduceat(half, steps)) for half in halves)
        return unit_rows(np.hstack([FRAME_WEIGHT * first, second]))


def _first_hmm(recognizer: Recognizer) -> HMM:
    return recognizer.acoustic.unadapted or recognizer.acoustic.hmm


def _frames_of(hmm: HmmParameters, drawn: np.ndarray, random: np.random.Generator) -> Tensor:
    """Sample one frame from each of the Gaussians whose numbers are `drawn`."""
    gaussians = hmm.mixtures.gaussians
    index = torch.from_numpy(drawn).to(hmm.device)
    noise = torch.from_numpy(random.normal(size=(len(drawn), gaussians.dimension))).to(hmm.device)
    return (gaussians.standard_means[index] + gaussians.factors()[index] * noise).float()


def _root_posteriors(model: HmmScorer, frames: Tensor) -> np.ndarray:
    emissions = model.emissions(frames[None], torch.tensor([len(frames)]))[0]
    return (POSTERIOR_SCALE * emissions).softmax(1).sqrt().cpu().numpy()
