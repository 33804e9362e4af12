"""Self-organizing units: train on the labels, then decode new ones (Siu and others, section 2)."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from statistics import fmean

import numpy as np
import torch
from torch import Tensor

from sslspeech.data.corpus import Utterance
from sslspeech.data.lexicon import NOISE_PHONE, SILENCE_PHONE, Lexicon, Pronunciation
from sslspeech.estimation import adaptation
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.activity import speech_spans
from sslspeech.features.batches import FeatureSet
from sslspeech.features.encoders.front_end import EncoderFrontEnd
from sslspeech.features.front_end import CepstralFrontEnd
from sslspeech.features.projection import Projection
from sslspeech.fsa.engines.interface import Engine
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.lattice.word_lattice import Word
from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.models.acoustic import AcousticModel
from sslspeech.recognition import hmm_design
from sslspeech.recognition.augmentation import with_perturbed_copies
from sslspeech.recognition.decoder import DecodingOptions
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.hmm_design import HmmDesign
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.regimes.likelihood import (
    HmmTraining,
    MlltTraining,
    Schedule,
    SpeakerAdaptiveTraining,
)
from sslspeech.training.checkpoints import cached_decoding
from sslspeech.training.regime import PassRegime
from sslspeech.training.trainers import run_trainer
from sslspeech.units.inventory import merge_frequent, unit_classes

Tokens = Mapping[str, Sequence[Word]]

PROJECTED_FROM = 1  # The iteration, from 0, that brings in the projection of `lda`.
ADAPTED_FROM = 2  # The iteration that brings in the transforms of `sat`.
BEST_PATH_ONLY = 0.01  # A lattice beam.
SEARCH_LM_WEIGHT = 6.0  # The language model's weight in the recognizer for search.
SEARCH_DEREVERB = 0.6  # The least `dereverb` of that recognizer's cepstra.
SEARCH_SECONDS = 3600.0  # About the most speech that it is trained on.
CONTEXT_SIZE = 3.0  # Of the models with context, against those of the iterations.
BONUS_PER_LOG_DURATION = 10.0  # Times the log of the units' mean duration over the wanted one.
MAX_BONUS = 3.0  # The bound on that word bonus, in either direction.
JOINER = "+"
MIN_SPEECH_SHARE = 0.4  # Of a token's frames.


@dataclass(frozen=True)
class UnitSpeech:
    """Audio, and the units in which it is to be transcribed.

    With a `mean_duration` in seconds, the word bonus follows how far the units are from it.
    """

    pipeline: FeaturePipeline
    features: FeatureSet
    units: Sequence[str]
    decoding: DecodingOptions
    engine: Engine
    device: torch.device
    mean_duration: float | None = None


class UnitDiscovery(PassRegime):
    """Unit discovery, with an iteration per epoch: train by equation 4, then decode by 5.

    Each iteration trains new state-tied mixtures. The second brings in the projection of the `lda`
    stage, and the third the transforms of `sat`, if the design has those stages.

    Args:
        tokens: The first labels. Their times are not used.
        on_tokens: Is told each iteration's number, from 1, and its labels.
    """

    def __init__(
        self,
        speech: UnitSpeech,
        tokens: Tokens,
        recipe: RecognizerRecipe,
        on_tokens: Callable[[int, Tokens], None],
    ) -> None:
        super().__init__()
        self.speech = speech
        self.tokens = dict(tokens)
        self.recipe = recipe
        self.on_tokens = on_tokens
        phones = [SILENCE_PHONE, NOISE_PHONE, *speech.units]
        self.lang = Lang(Lexicon.of_phones(speech.units), phones)
        self.design = replace(recipe.design, tying="stm")
        self.transforms: Tensor | None = None
        self.labeled = self._labeled()
        projection = hmm_design.first_projection(speech.features, self.design)
        hmm = hmm_design.flat_start(self.labeled, projection, self.design)
        self.model = AcousticModel(projection, hmm)

    def batches(self) -> list[FeatureSet]:
        """Return the speech in groups of speakers. Every rank has all; the decoder divides each."""
        return list(self.speech.features.by_speakers(adaptation.SPEAKERS_AT_ONCE))

    def on_train_epoch_start(self) -> None:
        self._train()
        options = self.speech.decoding
        options = replace(options, beams=replace(options.beams, lattice=BEST_PATH_ONLY))
        self._current = replace(self._recognizer(self.model, 2), decoding=options)

    def add(self, batch: FeatureSet) -> None:
        def decode() -> dict[str, list[Word]]:
            decoded = self._current.decoder().adapted(batch, self.transforms)
            return {utterance.id: lattice.best_path() for utterance, lattice in decoded}

        self.tokens |= cached_decoding(self._current, batch, self.transforms, decode)

    def step(self) -> None:
        self.labeled = self._labeled()
        self.labeled.align_all(self.model.hmm, self.model.projection, self.transforms)

    def on_train_epoch_end(self) -> None:
        self.log("tokens", float(sum(map(len, self.tokens.values()))))
        self.on_tokens(self.current_epoch + 1, self.tokens)
        durations = [x.end - x.start for tokens in self.tokens.values() for x in tokens]
        if self.speech.mean_duration and durations:
            # Where the models fit badly, the language model would make units ever longer. The
            # labels carry each bonus forward, so bonuses that added up too would overshoot.
            excess = math.log(fmean(durations) / self.speech.mean_duration)
            bonus = max(-MAX_BONUS, min(MAX_BONUS, BONUS_PER_LOG_DURATION * excess))
            decoding = replace(self.speech.decoding, word_bonus=bonus)
            self.speech = replace(self.speech, decoding=decoding)

    def recognizers(self, classes: int, pseudo_words: int) -> dict[int, Recognizer]:
        """Return a recognizer for each width of context up to the design's, by that width.

        They are trained on the last labels, and have a trigram of units.
        """
        design = self.recipe.design
        projection = self.model.projection
        design = replace(design, size=CONTEXT_SIZE * design.size)
        if design.tied_states is None:  # Five-state units have many states before any is split.
            splits = design.leaves_for(100 * self.speech.features.seconds)
            design = replace(design, tied_states=self.model.hmm.tree.pdfs + splits)
        if design.questions is None:
            questions = unit_classes(self.model.hmm, self.lang.phones, classes)
            design = replace(design, questions=[*questions, [SILENCE_PHONE, NOISE_PHONE]])
        unadapted = None
        if self.transforms is not None:
            unadapted = self._fit(self.design, 1, projection, None).hmm
        models = {1: replace(self.model, unadapted=unadapted)}
        if design.context > 1:
            hmm = self._fit(design, 3, projection, self.transforms).hmm
            models[3] = replace(models[1], hmm=hmm.to(self.speech.device))
        if design.context > 3:
            rescorer = self._fit(design, 5, projection, self.transforms).hmm
            models[5] = replace(models[3], rescorer=rescorer)
        plain = self._with_pseudo_words(self._recognizer(self.model, 3), pseudo_words)
        return {
            width: replace(plain, acoustic=model.to(self.speech.device))
            for width, model in models.items()
        }

    def for_search(self) -> Recognizer:
        """Train a plain recognizer for search on the last labels of up to an hour of the speech.

        A query is one word from an unknown speaker and room, so nothing is adapted or normalized
        by speaker. Copies in other voices teach it to do without.
        """
        original = self.speech.features
        front_end = self.speech.pipeline.front_end
        step = math.ceil(original.seconds / SEARCH_SECONDS)
        utterances = original.utterances[::step]
        if isinstance(front_end, CepstralFrontEnd):
            front_end = replace(front_end, dereverb=max(front_end.dereverb, SEARCH_DEREVERB))
        pipeline = FeaturePipeline(front_end, "sliding", original.width)
        features = pipeline(replace(original.corpus, utterances=utterances))
        speech = TranscribedSpeech(features, self.labeled.transcripts, self.lang)
        design = replace(self.design, projection="lda")
        aligned = self.labeled.alignments
        speech.alignments = {
            name: aligned[name]
            for name, length in features.lengths.items()
            if name in aligned and length == original.lengths[name]
        }
        speech = with_perturbed_copies(speech, self.recipe.seed, in_rooms=False)
        projection = hmm_design.discriminant_projection(speech, self.model.hmm.tree, design)
        hmm = hmm_design.tied_start(speech, projection, None, design, 1)
        schedule = self._schedule(design.gaussians_for(100 * features.seconds, monophone=False))
        module = MlltTraining(hmm, speech, projection, schedule)
        run_trainer(self.recipe.trainer, module, "for search")
        model = AcousticModel(module.projection, hmm.to(self.speech.device))
        decoding = replace(self.speech.decoding, lm_weight=SEARCH_LM_WEIGHT)
        return replace(self._recognizer(model, 2), pipeline=pipeline, decoding=decoding)

    def _labeled(self) -> TranscribedSpeech:
        features = self.speech.features
        tokens = self.tokens
        if isinstance(features.front_end, EncoderFrontEnd):
            tokens = {u.id: _outside_pauses(features, u, tokens[u.id]) for u in features.utterances}
        words = {name: [token.text for token in path] for name, path in tokens.items()}
        return TranscribedSpeech(features, words, self.lang)

    def _train(self) -> None:
        epoch = self.current_epoch
        design = self.design
        projection, hmm = self.model.projection, self.model.hmm
        regime: type[HmmTraining] = HmmTraining
        if epoch == 0:
            schedule = self._schedule(hmm.tree.pdfs, flat=True)
            flat = HmmTraining(hmm, self.labeled, projection, schedule)
            run_trainer(self.recipe.trainer, flat, "flat start")
        elif epoch == PROJECTED_FROM and "lda" in design.stages:
            projection = hmm_design.discriminant_projection(self.labeled, hmm.tree, design)
            regime = MlltTraining if design.mllt else HmmTraining
        elif epoch >= ADAPTED_FROM and "sat" in design.stages:
            if self.transforms is None:
                self.transforms = adaptation.identity_transforms(self.labeled.features, hmm)
            self.transforms = adaptation.estimate_fmllr(
                hmm, self.labeled, projection, self.transforms
            )
            regime = SpeakerAdaptiveTraining
        module = self._fit(design, 1, projection, self.transforms, regime)
        self.model = AcousticModel(module.projection, module.hmm).to(self.speech.device)
        self.transforms = module.transforms

    def _fit(
        self,
        design: HmmDesign,
        width: int,
        projection: Projection,
        transforms: Tensor | None,
        regime: type[HmmTraining] = HmmTraining,
    ) -> HmmTraining:
        hmm = hmm_design.tied_start(self.labeled, projection, transforms, design, width)
        gaussians = design.gaussians_for(100 * self.speech.features.seconds, monophone=False)
        module = regime(hmm, self.labeled, projection, self._schedule(gaussians), transforms)
        run_trainer(self.recipe.trainer, module, f"context {width}")
        return module

    def _schedule(self, gaussians: int, flat: bool = False) -> Schedule:
        return Schedule(
            gaussians,
            baum_welch=0.5 if flat else 0.0,
            from_flat=flat,
            tolerance=self.recipe.tolerance,
            seed=self.recipe.seed,
            realign_at=(1.0,) if flat else (),
        )

    def _recognizer(self, model: AcousticModel, order: int) -> Recognizer:
        speech = self.speech
        lms = {"phones": train_ngram(list(self.labeled.transcripts.values()), order, speech.units)}
        return Recognizer(
            speech.pipeline, model, self.lang, lms, "phones", speech.decoding, engine=speech.engine
        )

    def _with_pseudo_words(self, recognizer: Recognizer, merges: int) -> Recognizer:
        """Return `recognizer` with pseudo-words, which are runs of units that no pause divides."""
        phrases: list[list[str]] = []
        owners: list[str] = []  # The utterance of each phrase.
        for name, tokens in self.tokens.items():
            for index, token in enumerate(tokens):
                if not index or token.start > tokens[index - 1].end + 1e-6:
                    phrases.append([])
                    owners.append(name)
                phrases[-1].append(token.text)
        sentences: dict[str, list[str]] = {name: [] for name in self.tokens}
        entries = dict(self.lang.lexicon.entries)
        for name, words in zip(owners, merge_frequent(phrases, merges), strict=True):
            sentences[name] += map(JOINER.join, words)
            entries |= {JOINER.join(word): [Pronunciation(word)] for word in words}
        lms = {**recognizer.lms, "words": train_ngram(list(sentences.values()), 2, entries)}
        return replace(
            recognizer,
            lms=lms,
            lang=Lang(replace(self.lang.lexicon, entries=entries), self.lang.phones),
        )


def _outside_pauses(
    features: FeatureSet, utterance: Utterance, tokens: Sequence[Word]
) -> list[Word]:
    """Return the tokens that lie enough in speech, by the utterance's loudness.

    An encoder's states in a pause vary with what is around it, and would draw units there.
    """
    loudness = features.batch([utterance]).frames[0, :, EncoderFrontEnd.loudness_column].numpy()
    rate = features.front_end.frame_rate
    is_speech = np.zeros(len(loudness))
    for first, last in speech_spans(loudness, rate):
        is_speech[first:last] = 1

    def is_spoken(token: Word) -> bool:
        frames = is_speech[round(token.start * rate) : round(token.end * rate)]
        return bool(frames.sum() >= MIN_SPEECH_SHARE * len(frames))

    return list(filter(is_spoken, tokens))
