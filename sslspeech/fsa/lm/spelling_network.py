"""A small recurrent model of how words are spelled, which rescores a lattice's words.

Trained on a few hundred words, it tells better than an n-gram where an unseen word ends.
"""

import math
from collections.abc import Mapping, Sequence
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sslspeech.runtime.threads import one_thread

EDGE = 0  # The id that starts and ends a word. Letters have their ids in the n-gram of spellings.
PADDING = -1
EMBEDDING, HIDDEN = 32, 192
INPUT_DROPOUT, OUTPUT_DROPOUT = 0.1, 0.3
EPOCHS, MOST_STEPS, BATCH_WORDS = 25, 3000, 32
LEARNING_RATE, WEIGHT_DECAY, WARM_UP = 1e-2, 0.1, 0.1
SCORED_AT_ONCE = 256

Spelling = tuple[int, ...]


class SpellingNetwork(nn.Module):
    """An LSTM over the letters of one word. It stays on the CPU, as lattices do."""

    def __init__(self, letters: int) -> None:
        super().__init__()
        self.embedding = nn.Embedding(letters, EMBEDDING)
        self.recurrence = nn.LSTM(EMBEDDING, HIDDEN, batch_first=True)
        self.output = nn.Linear(HIDDEN, letters)

    def forward(self, spellings: Sequence[Spelling]) -> Tensor:
        """Return the log-probability of each spelling, with its end."""
        ids = pad_sequence([torch.tensor([EDGE, *x, EDGE]) for x in spellings], True, PADDING)
        embedded = self.embedding(ids[:, :-1].clamp(min=EDGE))
        states, _ = self.recurrence(nn.functional.dropout(embedded, INPUT_DROPOUT, self.training))
        logits = self.output(nn.functional.dropout(states, OUTPUT_DROPOUT, self.training))
        losses = nn.functional.cross_entropy(
            logits.mT, ids[:, 1:], ignore_index=PADDING, reduction="none"
        )
        return -losses.sum(1)

    @torch.no_grad()
    def log_probabilities(self, spellings: Sequence[Spelling]) -> np.ndarray:
        """Return what `forward` does, for any number of spellings."""
        starts = range(0, len(spellings), SCORED_AT_ONCE)
        scores = [self(spellings[at : at + SCORED_AT_ONCE]).numpy() for at in starts]
        return np.concatenate([np.zeros(0), *scores])

    def arrays(self) -> dict[str, np.ndarray]:
        """Return its weights by name."""
        return {name: weights.numpy() for name, weights in self.state_dict().items()}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, np.ndarray]) -> "SpellingNetwork":
        """Rebuild a network from what `arrays` returned."""
        with torch.random.fork_rng([]):
            network = cls(len(arrays["output.bias"]))
        network.load_state_dict({name: torch.tensor(x) for name, x in arrays.items()})
        return network.eval()


@lru_cache(maxsize=2)  # A run asks for the same one at several stages.
def train_spelling_network(spellings: tuple[Spelling, ...], letters: int) -> SpellingNetwork:
    """Train a network on each of these spellings, whose ids are below `letters`."""
    ordered = sorted(spellings, key=len)
    batches = [ordered[at : at + BATCH_WORDS] for at in range(0, len(ordered), BATCH_WORDS)]
    steps = min(MOST_STEPS, EPOCHS * len(batches))
    with torch.random.fork_rng([]), torch.enable_grad(), one_thread():
        torch.default_generator.manual_seed(0)
        network = SpellingNetwork(letters)
        optimizer = torch.optim.AdamW(network.parameters(), weight_decay=WEIGHT_DECAY)
        schedule = torch.optim.lr_scheduler.OneCycleLR(
            optimizer, LEARNING_RATE, total_steps=steps, pct_start=WARM_UP
        )
        passes = [torch.randperm(len(batches)) for _ in range(math.ceil(steps / len(batches)))]
        for index in torch.cat(passes)[:steps].tolist():
            optimizer.zero_grad()
            (-network(batches[index]).mean()).backward()
            optimizer.step()
            schedule.step()
    return network.eval().requires_grad_(False)
