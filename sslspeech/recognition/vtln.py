"""Vocal tract length normalization: each speaker's most likely frequency warp.

Warps are scored by a small mixture that needs no transcript (Wegmann and others, 1996), so the
same procedure serves in training and in use.
"""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from itertools import islice

import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.data.tables.rows import LabeledRows, TrainingSet
from sslspeech.errors import InputError
from sslspeech.estimation.initialization import Structure, initialize
from sslspeech.features.extraction import warped_features
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.models.gmm import GMMBank
from sslspeech.runtime import ranks
from sslspeech.runtime.progress import track

WARPS = tuple(round(0.84 + 0.02 * step, 2) for step in range(17))
SECONDS_PER_SPEAKER = 30
MIN_FRAMES = 50
MAX_TRAINING_SPEAKERS = 200
ROUNDS = 4
STRUCTURE = Structure(components=64, init="split")


def train_warp_model(
    utterances: Sequence[Utterance], front_end: CepstralFrontEnd, seed: int
) -> GMMBank:
    """Train the mixture that scores warps, by fitting it and choosing the warps in turn."""
    speakers = list(_by_speaker(utterances).values())
    speaker_samples = ranks.map_over_ranks(partial(_sample, front_end), speakers)
    samples = list(islice((x for x in speaker_samples if x is not None), MAX_TRAINING_SPEAKERS))
    if not samples:
        raise InputError("no speaker has enough speech to estimate a frequency warp")
    chosen = torch.full((len(samples),), WARPS.index(1.0))
    for _ in range(ROUNDS):
        frames = torch.cat([sample[index] for sample, index in zip(samples, chosen, strict=True)])
        frames = frames.double()  # EM on few frames magnifies the rounding of float32.
        rows = LabeledRows(frames, torch.zeros(len(frames), dtype=torch.long))
        model = initialize(TrainingSet(1, rows, frames[:0]), STRUCTURE, seed)
        chosen = torch.tensor([_best(model, sample) for sample in samples])
        # Keep the average speaker unwarped, so that both ends of the range stay in reach.
        average = chosen.float().mean().round().long()
        chosen = (chosen - average + WARPS.index(1.0)).clamp(0, len(WARPS) - 1)
    return model


def choose_warps(
    model: GMMBank, utterances: Sequence[Utterance], front_end: CepstralFrontEnd
) -> dict[str, float]:
    """Return the most likely frequency warp of each speaker who has enough speech."""

    def warp_of(own: Sequence[Utterance]) -> float | None:
        sample = _sample(front_end, own)
        return None if sample is None else WARPS[_best(model, sample)]

    speakers = _by_speaker(utterances)
    warps = ranks.map_over_ranks(warp_of, list(speakers.values()))
    names = track(speakers, "Frequency warps")
    return {name: warp for name, warp in zip(names, warps, strict=True) if warp}


@torch.no_grad()
def _best(model: GMMBank, sample: Tensor) -> int:
    """Return the index in `WARPS` under which a speaker's sample is most likely."""
    return int(model(sample.flatten(0, 1)).view(len(WARPS), -1).sum(1).argmax())


def _by_speaker(utterances: Sequence[Utterance]) -> dict[str, list[Utterance]]:
    speakers: dict[str, list[Utterance]] = {}
    for utterance in sorted(utterances, key=lambda u: u.id):
        speakers.setdefault(utterance.speaker, []).append(utterance)
    return speakers


def _sample(front_end: CepstralFrontEnd, utterances: Sequence[Utterance]) -> Tensor | None:
    """Return a speaker's louder frames under every warp, [warps, N, F], or None if too few.

    Each warp's frames are scaled to unit variance, which stands in for the warp's Jacobian.
    """
    parts = []
    frames_wanted = SECONDS_PER_SPEAKER * front_end.frame_rate
    for utterance in utterances:
        if frames_wanted > 0:
            with suppress(InputError):  # Reading the features themselves will report it.
                parts.append(warped_features(utterance, front_end, WARPS, SECONDS_PER_SPEAKER))
                frames_wanted -= parts[-1].shape[1]
    if sum(part.shape[1] for part in parts) < 2 * MIN_FRAMES:
        return None
    frames = torch.cat(parts, 1)
    loudness = frames[WARPS.index(1.0), :, front_end.loudness_column]
    frames = frames[:, loudness >= loudness.median()]
    return (frames - frames.mean(1, keepdim=True)) / frames.std(1, keepdim=True).clamp(min=1e-3)
