"""What an index needs of speech, whether it is to be searched or searched for."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from sslspeech.api.recognizer import Recognizer
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.estimation.long_recordings import in_pieces
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lattice import Lattice
from sslspeech.models.hmm import HMM, FrozenHMM
from sslspeech.retrieval.dtw import unit_rows

LONGEST_PIECE = 15.0  # Seconds. A piece gives at most one hit, and a query is one piece.
FRAME_STEP = 2  # A frame for rescoring is the mean of so many.
POSTERIOR_SCALE = 0.3
BASIS_FRAMES, BASIS_SIZE = 8192, 56


class Heard(NamedTuple):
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
    gaussians = hmm.mixtures.gaussians
    drawn = torch.from_numpy(random.integers(gaussians.count, size=BASIS_FRAMES)).to(hmm.device)
    noise = torch.from_numpy(random.normal(size=(BASIS_FRAMES, gaussians.dimension))).to(hmm.device)
    frames = (gaussians.means[drawn] + gaussians.factors()[drawn] * noise).float()
    roots = _root_posteriors(
        FrozenHMM(hmm).emissions(frames[None], torch.tensor([BASIS_FRAMES]))[0]
    )
    values, vectors = (x[..., -BASIS_SIZE:] for x in np.linalg.eigh(np.cov(roots.T)))
    basis = vectors / values.clip(min=1e-12) ** 0.25
    return np.ascontiguousarray(np.vstack([basis, -roots.mean(0) @ basis]), np.float32)


class Ear:
    """Each utterance is normalized by itself and nothing is adapted, so no other can change it."""

    def __init__(self, recognizer: Recognizer, basis: np.ndarray) -> None:
        decoder = recognizer.decoder("phones")
        self._decoder = replace(decoder, options=replace(decoder.options, adaptation="none"))
        self._listener, self._model, self.basis = (
            recognizer.listener,
            FrozenHMM(_first_hmm(recognizer)),
            basis,
        )

    def __call__(self, corpus: Corpus) -> Iterator[Heard]:
        whole = self._listener.apart(corpus)
        features, pieces = in_pieces(whole, LONGEST_PIECE)
        owners = {piece.id: u for u in whole.utterances for piece in pieces[u.id]}
        for piece, lattice in self._decoder(features):
            yield Heard(owners[piece.id], piece, lattice, self._frames(features, piece))

    def _frames(self, features: FeatureSet, piece: Utterance) -> np.ndarray:
        """Half of a row is the projected frame, which serves within a speaker. The other half is
        its state posteriors, which carry over to other speakers."""
        batch = (
            features.batch([piece])
            .to(self._model.hmm.device)
            .projected(self._decoder.model.projection)
        )
        roots = _root_posteriors(self._model.emissions(batch.frames, batch.lengths)[0])
        halves = batch.frames[0].cpu().numpy(), roots @ self.basis[:-1] + self.basis[-1]
        steps = np.arange(0, len(roots), FRAME_STEP)
        return unit_rows(np.hstack([unit_rows(np.add.reduceat(half, steps)) for half in halves]))


def _first_hmm(recognizer: Recognizer) -> HMM:
    return recognizer.acoustic.unadapted or recognizer.acoustic.hmm


def _root_posteriors(emissions: Tensor) -> np.ndarray:
    return (POSTERIOR_SCALE * emissions).softmax(1).sqrt().cpu().numpy()
