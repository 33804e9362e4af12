"""A small network that tells phones apart, learned from synthetic speech once on each machine."""

import hashlib
import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import cache as memoized

import numpy as np
import safetensors.torch
import scipy
import torch
from torch import Tensor, nn

from sslspeech.alignment.auto.distortion import Distorter
from sslspeech.alignment.auto.synthesis import FILTERBANK, Example, synthetic_examples
from sslspeech.data import ipa
from sslspeech.runtime import cache
from sslspeech.runtime.progress import track

log = logging.getLogger(__name__)

VERSION = 1  # Part of the cached network's name: raise it when the network or its speech changes.
STATES = 3  # Of a phone, which are its thirds.
CHANNELS = 128
DILATIONS = (1, 2, 4, 1)
FIRST_WIDTH = 5  # Frames that the first layer sees.
PHRASES = 2000  # About 40 minutes of speech.
LEAST_SHARE = 1 / 1200  # Of all phones. A rarer phone counts as the one that is most like it.
STEPS = 1200
SEED = 0
BATCH_FRAMES = 1280
LEARNING_RATE = 4e-3
PEAK_SECONDS = 4.0  # Levels are measured from the loudest moment in a window of this length.
PEAK_RANGE = 4.6  # A window's peak counts as at most this far below the utterance's: 20 dB.
LEVEL_RANGE = 16.0  # Levels are floored this far below the peak: 70 dB.


def relative_levels(levels: np.ndarray) -> np.ndarray:
    """Return log band powers [T, bands] relative to the loudest moment near each frame."""
    loudness = np.log(scipy.ndimage.uniform_filter1d(np.exp(levels).mean(1), 5).clip(min=1e-30))
    window = round(PEAK_SECONDS * FILTERBANK.frame_rate)
    peaks = scipy.ndimage.maximum_filter1d(loudness, window).clip(min=loudness.max() - PEAK_RANGE)
    smooth_peaks = scipy.ndimage.uniform_filter1d(peaks, window // 4)
    return np.asarray(np.logaddexp(levels - smooth_peaks[:, None], -LEVEL_RANGE), np.float32)


class PhoneNetwork(nn.Module):
    """Dilated convolutions that classify each frame: as a pause, or as a third of a phone.

    Class 0 is the pause, and class `1 + STATES * p + s` is state s of `phones[p]`.
    """

    priors: Tensor
    reach = FIRST_WIDTH // 2 + sum(DILATIONS)  # Frames that it sees on either side.

    def __init__(self, phones: Sequence[str]) -> None:
        super().__init__()
        self.phones = list(phones)
        classes = 1 + STATES * len(phones)
        self.first = _layer(FILTERBANK.bands, FIRST_WIDTH, 1)
        self.residuals = nn.ModuleList(_layer(CHANNELS, 3, dilation) for dilation in DILATIONS)
        self.last = nn.Conv1d(CHANNELS, classes, 1)
        self.register_buffer("priors", torch.ones(classes))

    def forward(self, levels: Tensor) -> Tensor:
        """Return the logits [T, classes] of `relative_levels` [T, bands]."""
        hidden = self.first(4 * (levels.T[None] / LEVEL_RANGE + 0.5))
        for layer in self.residuals:
            hidden = hidden + layer(hidden)
        logits: Tensor = self.last(hidden)[0].T
        return logits

    @torch.no_grad()
    def likelihoods(self, levels: np.ndarray) -> np.ndarray:
        """Return each class's posterior over its prior, [T, classes], for `relative_levels`."""
        padded = np.pad(levels, ((self.reach, self.reach), (0, 0)), "edge")
        logits = self(torch.from_numpy(padded))[self.reach : -self.reach]
        return np.asarray(logits.softmax(1) / self.priors)

    def serialized(self) -> bytes:
        """Return the network as a safetensors file."""
        phones = torch.tensor(list(" ".join(self.phones).encode()), dtype=torch.uint8)
        return safetensors.torch.save({"phones": phones, **self.state_dict()})

    @classmethod
    def parsed(cls, content: bytes) -> "PhoneNetwork":
        """Return the network in a file that `serialized` made."""
        tensors = safetensors.torch.load(content)
        network = cls(bytes(tensors.pop("phones").tolist()).decode().split())
        network.load_state_dict(tensors)
        return network.eval()


def _layer(inputs: int, width: int, dilation: int) -> nn.Module:
    convolution = nn.Conv1d(inputs, CHANNELS, width, padding="same", dilation=dilation)
    return nn.Sequential(convolution, nn.BatchNorm1d(CHANNELS), nn.ReLU())


def phone_network() -> PhoneNetwork:
    """Return the network from the cache, after training it if it is not there."""
    digest = hashlib.sha256(b"phone network").hexdigest()
    path = cache.entry_path("features", digest, ".safetensors", VERSION, PHRASES, STEPS)
    with torch.random.fork_rng([]), torch.enable_grad():
        if (content := cache.read(path)) is not None:
            return PhoneNetwork.parsed(bytes(content))
        log.info("learning phones from synthetic speech; this takes a minute or two, only once")
        torch.default_generator.manual_seed(SEED)
        network = _trained(np.random.default_rng(SEED))
    cache.write(path, network.serialized())
    return network


def _trained(random: np.random.Generator) -> PhoneNetwork:
    examples = synthetic_examples(PHRASES, random)
    counts = Counter(_short(x.label) for example in examples for x in example.phones)
    phones = sorted(x for x, count in counts.items() if count >= LEAST_SHARE * counts.total())
    network = PhoneNetwork(phones)
    optimizer = torch.optim.AdamW(network.parameters(), weight_decay=0.05)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimizer, LEARNING_RATE, STEPS, pct_start=0.15)
    batches = _batches(examples, phones, random)
    for _ in track(range(STEPS), "Learning phones"):
        levels, classes = next(batches)
        loss = nn.functional.cross_entropy(network(levels), classes, label_smoothing=0.05)
        optimizer.zero_grad()
        loss.backward()
        optimizer.step()
        schedule.step()
        network.priors += classes.bincount(minlength=len(network.priors))
    network.priors /= network.priors.sum()
    return network.eval()


def _short(phone: str | None) -> str:
    return (phone or "").replace("ː", "")


def _batches(
    examples: Sequence[Example], phones: Sequence[str], random: np.random.Generator
) -> Iterator[tuple[Tensor, Tensor]]:
    """Yield the levels of distorted examples end to end, [frames, bands], and their classes."""
    distorter = Distorter(random)

    @memoized
    def index_of(phone: str) -> int:
        return max(
            range(len(phones)), key=lambda i: (ipa.similarity(phone, phones[i]), phone == phones[i])
        )

    levels, classes = np.zeros((0, FILTERBANK.bands), np.float32), np.zeros(0, np.int64)
    while True:
        while len(classes) < BATCH_FRAMES:
            example = examples[int(random.integers(len(examples)))]
            spans = FILTERBANK.frame_rate * np.array([(x.start, x.end) for x in example.phones])
            distorted, spans = distorter(example.levels, spans)
            indices = np.array([index_of(_short(x.label)) for x in example.phones])
            levels = np.concatenate([levels, relative_levels(distorted)])
            classes = np.concatenate([classes, _frame_classes(indices, spans, len(distorted))])
        yield torch.from_numpy(levels[:BATCH_FRAMES]), torch.from_numpy(classes[:BATCH_FRAMES])
        levels, classes = levels[BATCH_FRAMES:], classes[BATCH_FRAMES:]


def _frame_classes(phones: np.ndarray, spans: np.ndarray, frames: int) -> np.ndarray:
    """Return each frame's class, given the indices of N phones and their spans [N, 2]."""
    middles = np.arange(frames) + 0.5
    current = np.searchsorted(spans[1:, 0], middles, "right")
    starts, ends = spans[current].T
    states = np.floor(STATES * (middles - starts) / (ends - starts)).astype(np.int64)
    is_inside = (states >= 0) & (states < STATES)
    return np.where(is_inside, 1 + STATES * phones[current] + states, 0)
