"""Silero VAD, the trained detector of speech, with the weights that its package ships.

The package itself is not imported: that would set torch to one thread for the whole process, and
its model takes one chunk for each call, which is many times slower than a whole signal at once.
"""

from collections.abc import Iterable
from functools import cache
from importlib.metadata import distribution

import torch
from safetensors.torch import load_file
from torch import Tensor, nn
from torch.nn import functional

CHUNK = 512  # Samples at 16 kHz, for each probability.
CONTEXT = 64  # Samples before a chunk that are heard with it. As many are mirrored after it.
WEIGHTS = "silero_vad/data/silero_vad_16k.safetensors"


class Silero(nn.Module):
    """The network: a spectrogram and four convolutions for each chunk, and an LSTM over chunks."""

    def __init__(self) -> None:
        super().__init__()
        self.stft_conv = nn.Conv1d(1, 258, 256, stride=128, bias=False)
        self.conv1 = nn.Conv1d(129, 128, 3, padding=1)
        self.conv2 = nn.Conv1d(128, 64, 3, stride=2, padding=1)
        self.conv3 = nn.Conv1d(64, 64, 3, stride=2, padding=1)
        self.conv4 = nn.Conv1d(64, 128, 3, padding=1)
        self.lstm = nn.LSTM(128, 128)
        self.final_conv = nn.Conv1d(128, 1, 1)

    def forward(self, blocks: Iterable[Tensor]) -> Tensor:
        """Return the probability of speech in each chunk of a signal at 16 kHz.

        Args:
            blocks: The signal, in parts [samples]. All but the last hold a whole number of chunks.
        """
        context, state, probabilities = torch.zeros(CONTEXT), None, []
        for samples in blocks:
            padded = functional.pad(torch.cat([context, samples]), (0, -len(samples) % CHUNK))
            chunks = padded.unfold(0, CONTEXT + CHUNK, CHUNK)[:, None]
            spectra = self.stft_conv(functional.pad(chunks, (0, CONTEXT), "reflect"))
            hidden = torch.hypot(*spectra.chunk(2, 1))
            for convolution in (self.conv1, self.conv2, self.conv3, self.conv4):
                hidden = convolution(hidden).relu()
            outputs, state = self.lstm(hidden[..., 0], state)
            probabilities.append(self.final_conv(outputs.relu().T)[0].sigmoid())
            context = padded[-CONTEXT:]
        return torch.cat(probabilities)


@cache
def load_silero() -> Silero:
    """Return the trained detector, on the CPU."""
    stored = load_file(str(distribution("silero-vad").locate_file(WEIGHTS)))
    weights = {
        f"{name.replace('_cell', '')}_l0" if name.startswith("lstm") else name: tensor
        for name, tensor in stored.items()
    }
    with torch.random.fork_rng(devices=[]):  # Making layers must not move a seeded run's draws.
        network = Silero()
    network.load_state_dict(weights)
    return network.requires_grad_(False)
