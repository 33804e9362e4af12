"""A CTC baseline for a run of `fine_tune`, with its speech, layers, augmentation and n-grams.

    python scripts/ctc_baseline.py runs/tuned --learning-rate 4e-4

The run must have an open vocabulary and a test set. The last line of output is JSON.
"""

import argparse
import json
import math
import time
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from sslspeech.fine_tuning import batches, recipe, regime
from sslspeech.fine_tuning.config import Augmentation, FineTuning, FineTuningConfig
from sslspeech.fine_tuning.frozen_states import FrozenStates
from sslspeech.fine_tuning.speech import divide_speech
from sslspeech.training.gradient_regime import WARM_UP
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import sslspeech
from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError, plain_errors
from sslspeech.evaluation.scores import Scores
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.lm.ngram import END_ID, START_ID
from sslspeech.fsa.lm.trie import advance
from sslspeech.models.tuned_encoder import HALVES, StateHead
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import references_of
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.recognition.training.tunable import TunableEncoder

BLANK, SPACE = 0, 1
BEAM_WIDTH = 24
LEAST_LOG_POSTERIOR = -7.0  # Of a token that the search tries.
LM_WEIGHTS = (0.65, 0.8, 1.0, 1.25, 1.6)
TOKEN_BONUSES = (-0.5, 0.0, 0.75, 1.5)

Prefix = tuple[tuple[str, ...], tuple[int, ...]]  # The whole words, and the last one's letters.


class PrefixSearch:
    """CTC's prefix beam search, under a recognizer's mixture of words and spellings."""

    def __init__(self, recognizer: Recognizer) -> None:
        if not recognizer.open_vocabulary:
            raise InputError("the run needs an open vocabulary")
        self.words, self.vocabulary = recognizer.lms["words"], recognizer.open_vocabulary
        self.tokens = ["", " ", *self.vocabulary.spellings.words[END_ID + 1 :]]
        self.lm = cache(self._lm)
        self._letters_of: dict[str, tuple[int, ...]] = {}

    def __call__(self, log_posteriors: np.ndarray, weight: float, bonus: float) -> list[str]:
        """Return the best words for an utterance's log posteriors [T, tokens]."""

        def score(prefix: Prefix) -> float:
            total, length, *_ = self.lm(prefix)
            return _log_add(*beam[prefix]) + weight * total + bonus * length

        # Each prefix has the scores of its paths that end in a blank, and of those that do not.
        beam: dict[Prefix, list[float]] = {((), ()): [0.0, -math.inf]}
        for frame in log_posteriors.tolist():
            likely = [x for x in range(SPACE, len(frame)) if frame[x] > LEAST_LOG_POSTERIOR]
            before, beam = beam, defaultdict(lambda: [-math.inf, -math.inf])
            for prefix, (blank, other) in before.items():
                either, last = _log_add(blank, other), prefix[1][-1] if prefix[1] else SPACE
                beam[prefix][0] = either + frame[BLANK]
                beam[prefix][1] = _log_add(beam[prefix][1], other + frame[last])
                for token in likely:
                    scores = beam[self._extended(prefix, token)]
                    scores[1] = _log_add(
                        scores[1], (blank if token == last else either) + frame[token]
                    )
            beam = {x: beam[x] for x in sorted(beam, key=score, reverse=True)[:BEAM_WIDTH]}
        before, beam = beam, defaultdict(lambda: [-math.inf, -math.inf])
        for prefix, scores in before.items():
            ended = beam[self._extended(prefix, SPACE)]
            ended[0] = _log_add(ended[0], _log_add(*scores))
        return list(max(beam, key=lambda x: score(x) + weight * self._ending(x))[0])

    def _extended(self, prefix: Prefix, token: int) -> Prefix:
        words, letters = prefix
        if token != SPACE:
            return words, (*letters, token)
        word = "".join(self.tokens[letter] for letter in letters)
        if word:
            self._letters_of[word] = letters
        return ((*words, word), ()) if word else prefix

    def _lm(self, prefix: Prefix) -> tuple[float, int, int, int]:
        """Return a prefix's log-probability, its tokens, and its histories of words and letters."""
        (words, letters), spellings = prefix, self.vocabulary.spellings
        word_start = advance(spellings.trie, 0, START_ID)[1]
        if letters:
            total, length, word_history, history = self.lm((words, letters[:-1]))
            step, history = advance(
                spellings.trie, history, spellings.ids[self.tokens[letters[-1]]]
            )
            return total + step, length + 1, word_history, history
        if not words:
            return 0.0, 0, advance(self.words.trie, 0, START_ID)[1], word_start
        before = self.lm((words[:-1], ()))[0]
        total, length, word_history, history = self.lm((words[:-1], self._letters_of[words[-1]]))
        share = self.vocabulary.spelled_share
        mixed = total - before + advance(spellings.trie, history, END_ID)[0] + math.log(share)
        known, following = -math.inf, 0
        if words[-1] in self.words.ids:
            known, following = advance(self.words.trie, word_history, self.words.ids[words[-1]])
        return (
            before + _log_add(mixed, known + math.log1p(-share)),
            length + 1,
            following,
            word_start,
        )

    def _ending(self, prefix: Prefix) -> float:
        return float(advance(self.words.trie, self.lm(prefix)[2], END_ID)[0])


@dataclass
class CtcModel:
    """The tuned layers with a head of letters, at 50 frames a second."""

    layers: TunableEncoder
    frozen: FrozenStates

    def __call__(
        self, group: Sequence[Utterance], features: FeatureSet, varied: Augmentation, step: int = 0
    ) -> list[Tensor]:
        """Return each utterance's log posteriors [T, tokens]."""
        seeds = [(step, place) for place in range(len(group))]
        encoded = batches.encode_utterances(group, features, self.frozen, varied, seeds)
        states = [chunk for x in encoded for chunk in x.states]
        is_mixed = recipe.fastest_precision(torch.device("cpu")) != "32-true"
        with torch.autocast("cpu", enabled=is_mixed):
            chunks = iter(self.layers(states, [seed for x in encoded for seed in x.seeds]))
        # Both frames of a state take the logits of its first half.
        return [
            torch.cat([next(chunks)[(rows // HALVES).unique() * HALVES] for rows in x.rows])
            for x in encoded
        ]


def train(
    model: CtcModel,
    features: FeatureSet,
    targets: dict[str, list[int]],
    settings: FineTuning,
    arguments: argparse.Namespace,
) -> None:
    """Minimize the CTC loss, under the optimizer and the schedule of `fine_tune`."""
    steps = arguments.steps or settings.steps_for(features.seconds)
    tuned = [x for x in model.layers.network.parameters() if x.requires_grad]
    head_rate = regime.HEAD_RATE_FACTOR * arguments.learning_rate
    groups = [{"params": tuned}, {"params": model.layers.head.parameters(), "lr": head_rate}]
    optimizer = torch.optim.AdamW(
        groups, arguments.learning_rate, weight_decay=regime.WEIGHT_DECAY, fused=True
    )
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 0.5) / WARM_UP, (steps - step) / (1 - WARM_UP)) / steps
    )
    drawn = batches.drawn_groups(features.utterances, features, settings.batch_seconds, [0])
    for step, group in enumerate(islice(drawn, steps)):
        outputs = model(group, features, settings.augmentation, step)
        loss = torch.nn.functional.ctc_loss(
            pad_sequence(outputs),
            torch.tensor([token for u in group for token in targets[u.id]], dtype=torch.long),
            torch.tensor([len(output) for output in outputs]),
            torch.tensor([len(targets[u.id]) for u in group]),
            reduction="sum",
            zero_infinity=True,
        )
        optimizer.zero_grad()
        (loss / sum(map(len, outputs))).backward()
        optimizer.step()
        schedule.step()


def run(arguments: argparse.Namespace) -> dict[str, Any]:
    """Train, choose the search's weights on the development speech, and score the test speech."""
    saved: Any = OmegaConf.to_container(OmegaConf.load(arguments.run / "config.yaml"))
    config = FineTuningConfig.of(saved)
    recognizer = sslspeech.load(arguments.run)
    settings = config.fine_tune
    _, _, fold = divide_speech(RecognizerSetup.from_config(config), recognizer, False)
    if not (fold.development.utterances and fold.test.utterances):
        raise InputError("the run needs development and test speech")
    search, tokenizer = PrefixSearch(recognizer), recognizer.lang.lexicon.tokenizer
    targets = {}
    for name, words in references_of(recognizer, fold.labeled).items():
        letters = []
        for word in words:
            letters += [*(grapheme.written for grapheme in tokenizer.graphemes(word)), " "]
        targets[name] = [search.tokens.index(x) for x in letters if x in search.tokens][:-1]

    front_end = recipe.pretrained_front_end(config.features, settings, fold.labeled)
    frozen = FrozenStates(
        front_end, settings.frozen_of(front_end.encoder.layers[-1]), torch.device("cpu")
    )
    sample = recipe.sample_states(fold.labeled.utterances, fold.labeled, frozen)
    head = StateHead(sample[0].shape[1], len(search.tokens))
    layers = TunableEncoder(
        front_end, head, frozen.encoder.layers[-1], settings.rank, settings.dropout
    )
    recipe.standardize(layers, sample)
    model, started = CtcModel(layers, frozen), time.perf_counter()
    train(model, fold.labeled, targets, settings, arguments)
    seconds = time.perf_counter() - started
    layers.eval()

    def scorer_of(features: FeatureSet) -> Any:
        with torch.no_grad():
            outputs = {
                u.id: model([u], features, Augmentation())[0].numpy() for u in features.utterances
            }
        references = references_of(recognizer, features)
        return lambda *weights: Scores.of_words(
            references, {name: search(output, *weights) for name, output in outputs.items()}
        )

    scores_under = scorer_of(fold.development)
    tried = {weights: scores_under(*weights) for weights in product(LM_WEIGHTS, TOKEN_BONUSES)}
    best = min(tried, key=lambda x: tried[x].count("wer").errors + tried[x].count("cer").errors)
    scored = {"development": tried[best], "test": scorer_of(fold.test)(*best)}
    rates = {
        name: {"wer": x.wer, "cer": x.cer, "letter_errors": x.letter_errors}
        for name, x in scored.items()
    }
    return {**rates, "lm_weight": best[0], "token_bonus": best[1], "training_seconds": seconds}


def _log_add(first: float, second: float) -> float:
    high, low = max(first, second), min(first, second)
    return high if low == -math.inf else high + math.log1p(math.exp(low - high))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Train and score a CTC baseline for a run.")
    parser.add_argument("run", type=Path, help="the folder of a run of fine_tune")
    parser.add_argument("--steps", type=int, help="by default as many as that run took")
    parser.add_argument("--learning-rate", type=float, default=4e-4)
    with plain_errors():
        print(json.dumps(run(parser.parse_args())))
