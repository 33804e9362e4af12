"""Fitting a model to speakers, from their aligned speech."""

from functools import partial

import torch
from torch import Tensor

from sslspeech.estimation import transforms
from sslspeech.estimation.hmm_statistics import HmmAccumulator
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet, SpeechBatch
from sslspeech.features.device_batches import filling, within_memory
from sslspeech.features.projection import Projection, apply_affine
from sslspeech.fsa.graphs import context
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.runtime import ranks
from sslspeech.runtime.devices import send
from sslspeech.runtime.ragged import group_sum

# Silence says little about a speaker, and there can be a lot of it.
SILENCE_WEIGHT = 0.1
# Pseudo-observations from the model itself, so that a few seconds of speech change little.
PRIOR_FRAMES = 300.0
SPEAKERS_AT_ONCE = 64
MAX_MLLT_BATCHES = 12
FMLLR_ROUNDS = 3


def identity_transforms(features: FeatureSet, hmm: HMM) -> Tensor:
    """An identity transform for each speaker, [S, D, D + 1]."""
    gaussians = hmm.mixtures.gaussians
    identity = transforms.identity(gaussians.dimension, gaussians.standard_means)
    return identity.repeat(len(features.speakers), 1, 1)


@torch.no_grad()
def estimate_fmllr(
    hmm: HMM, speech: TranscribedSpeech, projection: Projection, current: Tensor
) -> Tensor:
    """One EM step for each speaker's feature transform, from the `current` ones [S, D, D + 1]."""
    model, gaussians, improved = HmmScorer(hmm), hmm.mixtures.gaussians, current.clone()
    spread = group_sum(model.weights.double(), hmm.mixtures.members, gaussians.count)
    prior = transforms.model_statistics(gaussians, spread * (PRIOR_FRAMES / spread.sum()))

    def add(total: transforms.RowStatistics, speakers: Tensor, batch: SpeechBatch) -> None:
        batch = batch.to(hmm.device).projected(projection)
        adapted = apply_affine(current[send(batch.speakers, current.device)], batch.frames)
        rows = _frame_statistics(HmmAccumulator(model), speech, batch, adapted)
        total.add_to(send(torch.searchsorted(speakers, batch.speakers), hmm.device), rows)

    for group in speech.features.by_speakers(SPEAKERS_AT_ONCE):
        speakers = torch.tensor(sorted({group.speaker_index[u.speaker] for u in group.utterances}))
        total = transforms.RowStatistics.zeros(len(speakers), gaussians)
        for batch in filling(group, hmm.device):
            within_memory(partial(add, total, speakers), batch, hmm.device)
        total = prior + ranks.all_reduce(total)
        start = current[speakers].to(hmm.device)
        improved[speakers] = transforms.maximize_rows(total, start).to(current)
    return improved


@torch.no_grad()
def estimate_mllt(hmm: HMM, speech: TranscribedSpeech, projection: Projection) -> Tensor:
    """Rotate the model's means in place, and return the rotation [D, D + 1] for the features."""
    accumulator, gaussians = HmmAccumulator(HmmScorer(hmm)), hmm.mixtures.gaussians
    total = transforms.RowStatistics.zeros(1, gaussians)
    for batch in speech.features.share(1 + len(speech.features) // MAX_MLLT_BATCHES):
        batch = batch.to(hmm.device).projected(projection)
        rows = _frame_statistics(accumulator, speech, batch, batch.frames)
        total.add_to(torch.zeros_like(rows.counts, dtype=torch.long), rows)
    statistics, total = ranks.all_reduce((accumulator.statistics().gaussians, total))
    rotation = transforms.mllt(gaussians, statistics, total)
    gaussians.standard_means.copy_(apply_affine(rotation, gaussians.standard_means))
    return rotation


@torch.no_grad()
def adapt_means(
    hmm: HMM,
    speech: TranscribedSpeech,
    speaker: FeatureSet,
    projection: Projection,
    current: Tensor | None,
) -> HMM:
    """A copy of `hmm` with its means moved to one speaker by MLLR, in two classes."""
    accumulator, mixtures = HmmAccumulator(HmmScorer(hmm)), hmm.mixtures
    for batch in speaker.share():
        frames = batch.to(hmm.device).projected(projection, current).frames
        accumulator.add(frames, speech.aligned(batch, hmm.tree))
    speech_pdfs = torch.from_numpy(hmm.tree.phone_of_pdfs > context.NOISE).to(hmm.device)
    is_speech = speech_pdfs[mixtures.owners]
    classes = group_sum(is_speech.long(), mixtures.members, mixtures.gaussians.count).sign()
    adapted = hmm.copy()
    statistics = ranks.all_reduce(accumulator.statistics().gaussians)
    means = transforms.mllr_means(mixtures.gaussians, statistics, classes, PRIOR_FRAMES)
    adapted.mixtures.gaussians.standard_means.copy_(means)
    return adapted


def _frame_statistics(
    accumulator: HmmAccumulator, speech: TranscribedSpeech, batch: SpeechBatch, scored: Tensor
) -> transforms.RowStatistics:
    """Those of the batch's own frames, with Gaussian posteriors from their `scored` version."""
    posteriors = speech.aligned(batch, accumulator.model.hmm.tree, SILENCE_WEIGHT).to(scored.device)
    natural_sums = accumulator.add(scored, posteriors, with_natural_sums=True)
    counts = group_sum(posteriors.weights.double(), posteriors.rows // scored.shape[1], len(scored))
    return transforms.frame_statistics(batch.frames, natural_sums, counts)


def adapt_features(model: AcousticModel, speech: TranscribedSpeech) -> Tensor:
    """Each speaker's fMLLR transform for `model.hmm`, which leaves `speech` aligned."""
    current = identity_transforms(speech.features, model.hmm)
    for iteration in range(FMLLR_ROUNDS):
        hmm = model.hmm if iteration else model.unadapted or model.hmm
        speech.align_all(hmm, model.projection, current)
        current = estimate_fmllr(model.hmm, speech, model.projection, current)
    return current


def align_adapted(model: AcousticModel, speech: TranscribedSpeech) -> Tensor | None:
    """Align with `model.hmm`, and return the speakers' transforms if it needs them."""
    fmllr = adapt_features(model, speech) if model.unadapted else None
    speech.align_all(model.hmm, model.projection, fmllr)
    return fmllr
