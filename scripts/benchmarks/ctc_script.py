"""CTC fine-tuning of Whisper's encoder with transformers, as a user's own script would do it.

It has the layers, the learning rates and the speeds that suit `fine_tune`, and it spares itself
transformers' padding to 30 s. It has no language model.
"""

import random
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import torch
import transformers
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.data.audio import read_audio
from sslspeech.data.corpus import Utterance
from sslspeech.data.resampling import resample

MODEL = "openai/whisper-base"
RATE = 16000
LAYERS, FROZEN_LAYERS = 4, 2
LAYER_RATE, HEAD_RATE = 4e-4, 4e-3
SPEEDS = (0.9, 1.0, 1.1)
BATCH_FRAMES = 1600  # 16 seconds.
DROPOUT = 0.1
MASKED_FRAMES, MASKED_BANDS = 8, 15
FRAMES_PER_MASK = 100
BLANK = 0

Example = tuple[list[Tensor], Tensor]  # Log mel spectra [T, bands] at each speed, and letters.


class WhisperCtc(nn.Module):
    """The lower layers of transformers' encoder, and a linear head over letters."""

    def __init__(self, letters: Sequence[str]) -> None:
        super().__init__()
        self.tokens = ["", *letters]
        self.extractor: Any = transformers.WhisperFeatureExtractor.from_pretrained(MODEL)
        self.encoder: Any = transformers.WhisperModel.from_pretrained(
            MODEL, dropout=DROPOUT
        ).encoder
        self.encoder.layers = self.encoder.layers[:LAYERS]
        self.encoder.requires_grad_(False).layers[FROZEN_LAYERS:].requires_grad_()
        width = self.encoder.config.d_model
        self.head = nn.Sequential(nn.LayerNorm(width), nn.Linear(width, len(self.tokens)))

    def mels(self, utterance: Utterance, speed: float = 1.0) -> Tensor:
        """Return the log mel spectra [T, bands] of an utterance that is played at a speed."""
        samples = read_audio(utterance.audio, RATE, None, utterance.start, utterance.end)
        samples = resample(samples, round(speed * RATE), RATE)
        features = self.extractor(samples.numpy(), sampling_rate=RATE, padding="longest")
        return torch.as_tensor(features.input_features[0]).T

    def forward(self, mels: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Return log posteriors [B, S, tokens], and each utterance's number of states."""
        encoder, lengths = self.encoder, torch.tensor([(len(x) + 1) // 2 for x in mels])
        hidden = pad_sequence(list(mels), batch_first=True).mT.to(encoder.device)
        hidden = nn.functional.gelu(encoder.conv2(nn.functional.gelu(encoder.conv1(hidden)))).mT
        hidden = hidden + encoder.embed_positions.weight[: hidden.shape[1]]
        is_heard = (torch.arange(hidden.shape[1]) < lengths[:, None]).to(hidden.device)
        for layer in encoder.layers:
            hidden = layer(hidden, is_heard[:, None, None])
        return self.head(hidden).float().log_softmax(2), lengths

    @torch.no_grad()
    def words(self, mels: Tensor) -> list[str]:
        """Return the words of the best token at each state."""
        best = self.eval()([mels])[0][0].argmax(1).tolist()
        return "".join(self.tokens[token] for token, _ in groupby(best)).split()


def train(
    model: WhisperCtc, texts: dict[Utterance, str], steps: int, in_bfloat16: bool
) -> Iterator[int]:
    """Train by AdamW with a warm-up, and yield the number of each step that is done."""
    examples = [
        ([model.mels(u, x) for x in SPEEDS], torch.tensor(list(map(model.tokens.index, text))))
        for u, text in texts.items()
    ]
    tuned = model.encoder.layers[FROZEN_LAYERS:].parameters()
    groups = [{"params": tuned, "lr": LAYER_RATE}, {"params": model.head.parameters()}]
    optimizer = torch.optim.AdamW(groups, HEAD_RATE, fused=True)
    schedule = transformers.get_linear_schedule_with_warmup(optimizer, steps // 10, steps)
    batches, generator = _by_length(examples), random.Random(0)
    order = [x for _ in range(1 + steps // len(batches)) for x in _shuffled(batches, generator)]
    for step, batch in enumerate(order[:steps], 1):
        mels = [_masked(generator.choice(heard), generator) for heard, _ in batch]
        targets = [letters for _, letters in batch]
        with torch.autocast(model.encoder.device.type, torch.bfloat16, in_bfloat16):
            scores, lengths = model.train()(mels)
        sizes = torch.tensor(list(map(len, targets)))
        arguments = scores.transpose(0, 1), torch.cat(targets), lengths, sizes, BLANK
        optimizer.zero_grad()
        nn.functional.ctc_loss(*arguments, zero_infinity=True).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
        schedule.step()
        yield step


def _by_length(examples: Sequence[Example]) -> list[list[Example]]:
    batches: list[list[Example]] = [[]]
    for example in sorted(examples, key=lambda x: len(x[0][1])):
        if batches[-1] and (len(batches[-1]) + 1) * len(example[0][1]) > BATCH_FRAMES:
            batches.append([])
        batches[-1].append(example)
    return batches


def _shuffled(batches: list[list[Example]], generator: random.Random) -> list[list[Example]]:
    return generator.sample(batches, len(batches))


def _masked(mels: Tensor, generator: random.Random) -> Tensor:
    """Return spectra in which a band and a few spans of time have the mean, as in SpecAugment."""
    masked, mean = mels.clone(), mels.mean()
    for _ in range(len(mels) // FRAMES_PER_MASK):
        first = generator.randrange(len(mels))
        masked[first : first + MASKED_FRAMES] = mean
    lowest = generator.randrange(mels.shape[1])
    masked[:, lowest : lowest + generator.randrange(MASKED_BANDS)] = mean
    return masked
