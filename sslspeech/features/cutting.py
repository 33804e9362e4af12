"""Cutting long utterances at quiet moments, so that each piece can be decoded by itself."""

import numpy as np

from sslspeech.data.corpus import LONGEST_TRAINING_UTTERANCE, Utterance
from sslspeech.features.batches import FeatureSet

LONGEST_PIECE = 30.0  # Seconds.
PAUSE = 0.25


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


def drop_too_long(features: FeatureSet) -> FeatureSet:
    """Skip and list the transcribed utterances that are too long to train on."""
    longest = LONGEST_TRAINING_UTTERANCE * features.front_end.frame_rate
    for utterance in features.utterances:
        if features.lengths[utterance.id] > longest:
            reason = f"over {LONGEST_TRAINING_UTTERANCE:.0f} s is too long to train on"
            features.corpus.skip(utterance.id, f"{reason}; divide its transcript in a TextGrid")
    return features.subset([u for u in features.utterances if features.lengths[u.id] <= longest])
