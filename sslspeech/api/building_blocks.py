"""The methods by which a trained recognizer lends its parts to other models, and takes one in."""

from collections.abc import Mapping
from copy import deepcopy
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

from sslspeech.alignment.screening import transcribed_part
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.data.subsets import FOR_TRAINING, FOR_TUNING, part_for
from sslspeech.errors import InputError
from sslspeech.estimation.adaptation import align_adapted
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.features.cutting import drop_too_long, in_pieces
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.models.hmm import HMM, HmmScorer
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.paths import forward_backward
from sslspeech.models.scorers import GaussianScorer, SpeechToScore, WeightedSum
from sslspeech.recognition import model
from sslspeech.recognition.aligned_batches import BATCH_SECONDS, Batch, Batches
from sslspeech.recognition.known_speech import unlearned_part


class BuildingBlocks(model.Recognizer):
    """A recognizer whose HMM, features, graphs and alignments can be had as tensors."""

    @property
    def hmm(self) -> HMM:
        """The recognizer's GMM-HMM, which takes the `features` of a `Batch`.

        Changing it changes the recognizer.
        """
        return self.acoustic.hmm

    @property
    def phones(self) -> list[str]:
        """The names of the model's phones, by number. The first two are pause and noise."""
        return list(self.lang.phones)

    def graph(self, text: str) -> HmmGraph:
        """Return the graph of a transcript, with all its pronunciations and optional pauses.

        Args:
            text: The transcript as written. A word that cannot be pronounced counts as noise.

        Returns:
            A graph over the states of `hmm`, for `forward_backward` or `viterbi`.
        """
        words = self.lang.lexicon.tokenize(text)
        return expand(self.lang.transcript_graph(words), self.hmm.tree)

    def batches(
        self, path: CorpusSource, seconds: float = BATCH_SECONDS, **options: Any
    ) -> Batches:
        """Align a corpus, and return it as batches of features, alignments and graphs for MMI.

        An utterance without a transcript is recognized first, and cut into pieces if it is long.
        A transcribed one of over two minutes is skipped.

        Args:
            path: Any corpus. Of one with subsets, the training subset is used.
            seconds: About how much speech each batch holds.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The batches, from the shortest utterances to the longest.

        Raises:
            InputError: If no utterance can be aligned.
        """
        corpus = read_speech(path, **options)
        corpus.utterances = part_for(FOR_TRAINING, corpus.utterances)
        whole = self.pipeline(corpus)
        transcribed = drop_too_long(whole.subset([u for u in whole.utterances if u.text]))
        words = {u.id: self.lang.lexicon.tokenize(u.text or "") for u in transcribed.utterances}
        self.lang.warn_of_unknown(word for said in words.values() for word in said)
        untranscribed, _ = in_pieces(whole.subset([u for u in whole.utterances if not u.text]))
        recognized = {utterance.id for utterance in untranscribed.utterances}
        if recognized:
            decoder = self.decoder()
            for utterance, lattice in decoder(untranscribed):
                words[utterance.id] = decoder.grammar.transcript(lattice.words())

        features = untranscribed.subset([*transcribed.utterances, *untranscribed.utterances])
        speech = TranscribedSpeech(features, words, self.lang)
        speech.drop_too_short(self.hmm.tree.sizes)
        transforms = align_adapted(self.acoustic, speech)
        for utterance in speech.features.utterances:
            if utterance.id not in speech.alignments:
                corpus.skip(utterance.id, "its transcript does not fit the audio")
        if not speech.alignments:
            raise corpus.nothing_usable("speech")
        return Batches(self.acoustic, speech, transforms, recognized, seconds)

    @torch.no_grad()
    def emissions(self, batch: Batch) -> Tensor:
        """Return the scores of the states that the recognizer searches with.

        They are those of its Gaussians, or their weighted sum with its network's or its encoder's.

        Args:
            batch: One of this recognizer's `batches`, on any device.

        Returns:
            Log scores [B, T, states], on the recognizer's device.
        """
        batch = batch.to(self.hmm.device)
        projected = replace(batch.static, frames=batch.features)
        speech = SpeechToScore(batch.static, projected, HmmScorer(self.hmm))
        return self.acoustic.scorer.emissions(speech).contiguous()

    @torch.no_grad()
    def posteriors(self, batch: Batch) -> Tensor:
        """Return each frame's posteriors of the states, without regard to the transcript.

        They are those of the batch's denominator, with the scores divided by the LM weight.

        Args:
            batch: One of this recognizer's `batches`, on any device.

        Returns:
            Probabilities [B, T, states] on the recognizer's device, which are zero on padding.
        """
        scale = 1 / self.decoding.lm_weight
        emissions = scale * self.emissions(batch)
        transitions = scale * self.hmm.log_transitions()
        return forward_backward(emissions, batch.lengths, batch.denominator, transitions)[1]

    def with_scorer(
        self,
        network: nn.Module,
        *,
        scale: float = 0.125,
        gaussian_weight: float = 0.0,
        arguments: Mapping[str, Any] | None = None,
    ) -> Self:
        """Return a recognizer in which a copy of your network scores the states.

        It recognizes, saves and loads as any other. Its Gaussians still align transcripts, and
        still find each speaker's transform if it adapts to speakers.

        Args:
            network: `network(features, lengths)` gives scores [B, T, states] for a `Batch`.
            scale: The weight of those scores against the language model. Give the `scale` of the
                `mmi_loss` that trained it. The default suits log posteriors less log priors.
            gaussian_weight: How much the Gaussians count beside it, where 1 is as much as before.
            arguments: JSON values. `load` will call `YourClass(width, states, **arguments)`.

        Returns:
            A new recognizer. This one is unchanged.

        Raises:
            InputError: If the network gives scores of another shape, `scale` is not above 0, or
                `gaussian_weight` is negative.
        """
        if not (scale > 0 and gaussian_weight >= 0):
            raise InputError("scale must be above 0, and gaussian_weight at least 0")
        sizes = self.acoustic.projection.dimension, self.hmm.states
        network = getattr(network, "_orig_mod", network)  # Without torch.compile's wrapper.
        scorer = ModuleScorer(deepcopy(network).to(self.hmm.device), *sizes, arguments or {})
        scorer.check()
        terms = (gaussian_weight, GaussianScorer()), (scale * self.decoding.lm_weight, scorer)
        acoustic = replace(self.acoustic, scorer=WeightedSum(*terms), rescorer=None)
        return replace(self, acoustic=acoustic)

    def tuned(self, path: CorpusSource, **options: Any) -> Self:
        """Return the recognizer with the LM weight and word bonus that suit development speech.

        Args:
            path: Any corpus with transcripts, or its development subset. Speech that the model has
                learned is left out.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            A new recognizer. This one keeps its weights.

        Raises:
            InputError: If the corpus has no transcribed speech that is new to the model.
        """
        # These import Lightning, which the commands that only use a model do without.
        from sslspeech.recognition.decoding_grid import AUTO_BONUSES, AUTO_LM_WEIGHTS, DecodingGrid
        from sslspeech.recognition.scoring import tune_weights

        corpus = transcribed_part(read_speech(path, **options), self.lang)
        corpus.utterances = part_for(FOR_TUNING, corpus.utterances)
        corpus = unlearned_part(corpus, self.known_speech)
        vocabulary = "open" if self.open_vocabulary else "closed"
        grid = DecodingGrid(self.decoding, list(AUTO_LM_WEIGHTS), list(AUTO_BONUSES), vocabulary)
        best, _ = tune_weights(self, self.pipeline(corpus), grid)
        return replace(self, decoding=best.decoding)
