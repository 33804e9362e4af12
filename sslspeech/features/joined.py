"""The cepstra of many utterances from one signal, so that a GPU is waited for only once."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from sslspeech.features import spectrum
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.runtime.devices import send


def joined_features(
    front_end: CepstralFrontEnd, samples: Sequence[Tensor], warp: float, device: torch.device
) -> list[np.ndarray]:
    """What `front_end` gives for each of `samples`. It must not dereverberate, which looks back.

    Each utterance is mirrored at its ends to whole hops, so its frames stay on their own grid.
    """
    hop = front_end.hop_samples
    margin = 1 + round(front_end.window * front_end.sample_rate) // hop
    counts = [spectrum.frame_count(len(own), hop) for own in samples]
    mirrored = [
        np.pad(
            spectrum.add_dither(own, front_end.dither).numpy(),
            (margin * hop, (count + margin) * hop - len(own)),
            "symmetric",
        )
        for own, count in zip(samples, counts, strict=True)
    ]
    signal = send(np.concatenate(mirrored), device)
    frames = replace(front_end, dither=0.0)(signal, warp).cpu().numpy()
    starts = np.cumsum([margin, *(count + 2 * margin for count in counts[:-1])])
    return [frames[first : first + n].copy() for first, n in zip(starts, counts, strict=True)]
