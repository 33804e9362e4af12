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
from dataclasses import dataclass, replace
from functools import cache
from itertools import islice, product
from pathlib import Path
from typing import Any

import numpy as np
import torch
from omegaconf import OmegaConf
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

import sslspeech
from sslspeech.data.corpus import Utterance
from sslspeech.errors import InputError, plain_errors
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.evaluation.scores import Scores
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.graphs.open_grammar import NETWORK_SHARE, OpenGrammar
from sslspeech.fsa.lm.ngram import END_ID, START_ID
from sslspeech.fsa.lm.trie import advance
from sslspeech.models.tuned_encoder import HALVES, StateHead
from sslspeech.recognition import division
from sslspeech.recognition.config import PipelineConfig
from sslspeech.recognition.encoder_choice import scorer_front_end
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.scoring import references_of
from sslspeech.recognition.setup import RecognizerSetup
from sslspeech.recognition.stages import encoder as stage
from sslspeech.recognition.training.batches import Batches, TrainingPlan
from sslspeech.recognition.training.encoder_batches import EncoderFeed
from sslspeech.recognition.training.feeding import drawn_groups
from sslspeech.recognition.training.regime import WARM_UP
from sslspeech.recognition.training.tunable import TunableEncoder
from sslspeech.runtime.devices import CPU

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
        self._grammar = OpenGrammar(self.vocabulary, self.words, recognizer.lang, False)
        self._network_score = cache(lambda word: self._grammar.network_scores([word])[0])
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
        score = _log_add(mixed, known + math.log1p(-share))
        if self.vocabulary.network:
            score += NETWORK_SHARE * (self._network_score(words[-1]) - score)
        return before + score, length + 1, following, word_start

    def _ending(self, prefix: Prefix) -> float:
        return float(advance(self.words.trie, self.lm(prefix)[2], END_ID)[0])


@dataclass
class CtcModel:
    """The tuned layers with a head of letters, at 50 frames a second."""

    layers: TunableEncoder
    feed: EncoderFeed

    def __call__(
        self, group: Sequence[Utterance], features: FeatureSet, step: int | None = None
    ) -> list[Tensor]:
        """Return each utterance's log posteriors [T, tokens]. In a `step`, the speech is varied."""
        frames = [features.lengths[utterance.id] for utterance in group]
        encoded = self.feed(group, frames, None if step is None else np.random.default_rng(step))
        with torch.autocast("cpu", enabled=stage.fastest_precision(CPU) != "32-true"):
            scores = self.layers.train(step is not None)(encoded, torch.tensor(frames))
        # Each of the encoder's states gives one frame.
        states = encoded.places // torch.tensor([1, HALVES])
        is_first = states.diff(dim=1, prepend=states[:, :1] - 1).any(2)
        return [x[:n][first[:n]] for x, first, n in zip(scores, is_first, frames, strict=True)]


def train(
    model: CtcModel, speech: Batches, targets: dict[str, list[int]], steps: int, rate: float
) -> None:
    """Minimize the CTC loss, under the optimizer and the schedule of `fine_tune`."""
    groups = model.layers.parameter_groups(rate)
    optimizer = torch.optim.AdamW(groups, weight_decay=stage.WEIGHT_DECAY, fused=True)
    schedule = torch.optim.lr_scheduler.LambdaLR(
        optimizer, lambda step: min((step + 0.5) / WARM_UP, (steps - step) / (1 - WARM_UP)) / steps
    )
    for step, group in enumerate(islice(drawn_groups(speech, [0]), steps)):
        outputs = model(group, speech.speech.features, step)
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
    config = PipelineConfig.of(saved)
    recognizer, setup = sslspeech.load(arguments.run), RecognizerSetup.from_config(config)
    if not config.fine_tune or config.uses_untranscribed:
        raise InputError("the run must be one of fine_tune, with objective=mmi")
    source = division.read(config, setup, recognizer)
    fold = division.divide(config, setup, source, recognizer, None, config.seed, None).fold
    if not (fold.development.utterances and fold.test.utterances):
        raise InputError("the run needs development and test speech")
    search, tokenizer = PrefixSearch(recognizer), recognizer.lang.lexicon.tokenizer
    targets = {}
    for name, words in references_of(recognizer, fold.labeled).items():
        letters = []
        for word in words:
            letters += [*(grapheme.written for grapheme in tokenizer.graphemes(word)), " "]
        targets[name] = [search.tokens.index(x) for x in letters if x in search.tokens][:-1]

    front_end = scorer_front_end(replace(config, start=arguments.run), recognizer.pipeline, CPU)
    settings = config.fine_tune.suited_to(front_end.encoder.width, CPU)
    settings = replace(settings, learning_rate=arguments.learning_rate or settings.learning_rate)
    said = {u.id: recognizer.lang.lexicon.tokenize(u.text or "") for u in fold.labeled.utterances}
    align_adapted(
        recognizer.acoustic, aligned := TranscribedSpeech(fold.labeled, said, recognizer.lang)
    )
    speech = Batches(recognizer.acoustic, aligned, None, {}, TrainingPlan(settings.rank_seconds(1)))
    layers, feed = stage.new_network(front_end, settings, speech, None, config.seed)
    hmm_head = layers.head
    layers.head = StateHead(
        len(hmm_head.mean), len(search.tokens), hmm_head.layers, hmm_head.channels
    )
    layers.head.mean, layers.head.scale = hmm_head.mean, hmm_head.scale
    model, started = CtcModel(layers, feed), time.perf_counter()
    steps = arguments.steps or settings.steps_for(fold.labeled.seconds)
    train(model, speech, targets, steps, stage.set_rates(layers, settings))
    seconds = time.perf_counter() - started

    def scorer_of(features: FeatureSet) -> Any:
        with torch.no_grad():
            outputs = {u.id: model([u], features)[0].numpy() for u in features.utterances}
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
    parser.add_argument("--learning-rate", type=float, help="by default that of the run")
    with plain_errors():
        print(json.dumps(run(parser.parse_args())))
