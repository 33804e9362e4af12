"""Training a recognizer of language-independent subwords (Zhuang and others, section 2)."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from sslspeech.data.lexicon import Lexicon
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.graphs import context
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.graphs.triphone_loop import Triphones, with_monophones
from sslspeech.fsa.lm.ngram import train_ngram
from sslspeech.models.hmm import HMM
from sslspeech.recognition import hmm_design
from sslspeech.recognition.augmentation import with_perturbed_copies
from sslspeech.recognition.decoder import DecodingOptions
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.model import Recognizer
from sslspeech.recognition.recipe import RecognizerRecipe
from sslspeech.recognition.regimes.likelihood import HmmTraining, Schedule
from sslspeech.recognition.stages.gaussians import Stage
from sslspeech.retrieval.multilingual.phone_clusters import exemplars, phone_distances
from sslspeech.training.trainers import run_trainer

TAG = "/"  # Between a phone or a word and its language.
UNKNOWN = "<unknown>"
MIN_COUNT = 15  # A rarer phone trains the model of unknown sounds.
ALIGNING_SIZE = 0.3  # Of `Design.size`, for the phones that first align the speech.
LONE_SHARE = 0.25  # Of the triphones' Gaussians, for the phones without context.


class TaggedPhones:
    """An HMM for each phone of each language, which the constructor trains.

    Args:
        lexicon: Its words and its IPA phones are tagged with their language.
    """

    def __init__(
        self,
        features: FeatureSet,
        transcripts: Mapping[str, Sequence[str]],
        lexicon: Lexicon,
        recipe: RecognizerRecipe,
    ) -> None:
        self.recipe = recipe
        lang = Lang.for_training(lexicon, {x for words in transcripts.values() for x in words})
        self.speech = TranscribedSpeech(features, transcripts, lang)
        # Single Gaussians would align badly: their phones take up the noise in pauses.
        mono = replace(recipe.design, stages=["mono"], size=ALIGNING_SIZE * recipe.design.size)
        (self.stage,) = replace(recipe, design=mono).stages(self.speech)
        self.phones = lang.phones[context.NOISE + 1 :]

    @cached_property
    def counts(self) -> np.ndarray:
        """The number of times that each of `phones` was said."""
        symbols = np.concatenate([x.symbols for x in self.speech.alignments.values()])
        return np.bincount(symbols // context.PLACES, minlength=len(self.phones) + 2)[2:]

    @cached_property
    def _single_gaussians(self) -> HMM:
        design = self.recipe.design
        projection = self.stage.model.projection
        hmm = hmm_design.tied_start(self.speech, projection, None, design, 1)
        hmm.stay_logits.data.copy_(self.stage.model.hmm.stay_logits)
        return hmm

    def by_ipa(self) -> dict[str, str]:
        """Return the baseline's subword for each phone: its symbol, whatever the language."""
        symbols = [phone.rpartition(TAG)[0] for phone in self.phones]
        totals = Counter[str]()
        for symbol, count in zip(symbols, self.counts.tolist(), strict=True):
            totals[symbol] += count
        return {
            phone: symbol if totals[symbol] >= MIN_COUNT else UNKNOWN
            for phone, symbol in zip(self.phones, symbols, strict=True)
        }

    def by_sound(self, clusters: int | None) -> dict[str, str]:
        """Return each phone's subword: the exemplar of its cluster, among about `clusters`.

        None makes as many clusters as the richest language has phones.
        """
        common = np.flatnonzero(self.counts >= min(MIN_COUNT, self.counts.max()))
        languages = [self.phones[index].rpartition(TAG)[2] for index in common]
        distances = phone_distances(self._single_gaussians)[np.ix_(common, common)]
        wanted = clusters or max(Counter(languages).values())
        chosen = common[exemplars(distances, self.counts[common], languages, wanted)]
        exemplar_of = {
            self.phones[phone]: self.phones[exemplar]
            for phone, exemplar in zip(common, chosen, strict=True)
        }
        return dict.fromkeys(self.phones, UNKNOWN) | exemplar_of

    def subwords(
        self,
        names: Mapping[str, str],
        pipeline: FeaturePipeline,
        decoding: DecodingOptions,
        triphones: int,
        augment: bool,
        min_sentences: int,
    ) -> Recognizer:
        """Train tied triphones over the subwords that `names` gives the phones.

        With `triphones` of 0 the language model is a bigram, in place of the paper's unigram.
        `augment` adds an altered copy of each utterance.
        """
        speech = self._renamed(names)
        recipe = self.recipe
        if augment:
            speech = with_perturbed_copies(speech, recipe.seed)
        phones = speech.lang.phones
        *_, stage = recipe.stages(speech, self.stage.model)
        sequences = [alignment.symbols for alignment in speech.alignments.values()]
        sentences = [
            [phones[x] for x in symbols // context.PLACES if x > context.NOISE]
            for symbols in sequences
        ]
        # Each subword's IPA phones, the commonest first. The inner dicts are ordered sets.
        members: dict[str, dict[str, None]] = {}
        for index in np.argsort(-self.counts, kind="stable"):
            phone = self.phones[index]
            if names[phone] != UNKNOWN:
                symbol = phone.rpartition(TAG)[0]
                members.setdefault(names[phone], {})[symbol] = None
        seen = Triphones.count(sequences)
        model = stage.model
        if triphones:
            hmms = {"hmm": self._with_monophones(model.hmm, speech, stage)}
            if model.unadapted:
                hmms["unadapted"] = self._with_monophones(
                    model.unadapted, speech, stage._replace(transforms=None)
                )
            model = replace(model, **hmms)  # type: ignore[arg-type]
        subwords = phones[context.NOISE + 1 :]
        bigram = train_ngram([], 2, subwords, private=sentences, min_sentences=min_sentences)
        return Recognizer(
            pipeline,
            model,
            Lang(Lexicon.of_phones(subwords), phones),
            {"phones": bigram},
            "phones",
            decoding,
            loop=seen.vocabulary(triphones) if triphones else None,
            members={name: list(ipa_phones) for name, ipa_phones in members.items()},
        )

    def _renamed(self, names: Mapping[str, str]) -> TranscribedSpeech:
        """Return the same speech and alignments, with subwords in place of the phones."""
        old = self.speech.lang
        lexicon = old.lexicon.renamed(lambda phone: names.get(phone, phone))
        phones = [*old.phones[: context.NOISE + 1], *sorted(set(names.values()))]
        renumbered = np.array([phones.index(names.get(phone, phone)) for phone in old.phones])
        speech = TranscribedSpeech(
            self.speech.features, self.speech.transcripts, Lang(lexicon, phones)
        )
        for name, alignment in self.speech.alignments.items():
            old_phones, places = np.divmod(alignment.symbols, context.PLACES)
            speech.alignments[name] = replace(
                alignment, symbols=context.PLACES * renumbered[old_phones] + places
            )
        return speech

    def _with_monophones(self, hmm: HMM, speech: TranscribedSpeech, stage: Stage) -> HMM:
        """Return `hmm` followed by the states of context-free phones, trained on the same data."""
        recipe = self.recipe
        projection = stage.model.projection
        lone = hmm_design.tied_start(
            speech, projection, stage.transforms, replace(recipe.design, tying="untied"), 1
        )
        size = round(LONE_SHARE * hmm.mixtures.gaussians.count)
        schedule = Schedule(size, tolerance=recipe.tolerance, seed=recipe.seed, realign_at=())
        module = HmmTraining(lone, speech, projection, schedule, stage.transforms)
        run_trainer(recipe.trainer, module, "monophones")
        return hmm.followed_by(lone, with_monophones(hmm.tree))
