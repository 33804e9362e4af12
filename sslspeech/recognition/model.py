"""A trained recognizer and aligner, with its front end, lexicon and language model."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from copy import deepcopy
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from typing_extensions import Self

import sslspeech
from sslspeech.alignment.boundaries import BoundaryModel
from sslspeech.alignment.forced import TrainedAligner, align_texts
from sslspeech.alignment.job import AlignmentJob
from sslspeech.alignment.output import AnnotationWriter
from sslspeech.alignment.results import AlignedUtterance
from sslspeech.alignment.screening import audible_part, transcribed_part
from sslspeech.alignment.tiers import Labels
from sslspeech.alignment.transcript import written_texts
from sslspeech.alignment.vocabulary import with_guesses, with_lexicon
from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.data.formats.corpus_output import CORPUS_FORMATS
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.data.results import ResultDict, ResultList
from sslspeech.data.subsets import FOR_SCORING, FOR_TRAINING, FOR_TUNING, part_for
from sslspeech.data.turns import Diarizer, Samples
from sslspeech.errors import InputError, name_some
from sslspeech.estimation.transcribed import TranscribedSpeech
from sslspeech.evaluation.pairings import score_pairings, write_page
from sslspeech.evaluation.scores import Scores
from sslspeech.evaluation.time_pairing import Pairing
from sslspeech.features.batches import FeatureSet
from sslspeech.features.cutting import drop_too_long, in_pieces
from sslspeech.fsa.engines.builtin import BuiltinEngine
from sslspeech.fsa.engines.choice import choose_engine
from sslspeech.fsa.engines.interface import Engine
from sslspeech.fsa.graphs.arcs import HmmGraph
from sslspeech.fsa.graphs.expansion import expand
from sslspeech.fsa.graphs.grammar import Grammar
from sslspeech.fsa.graphs.open_grammar import OpenGrammar, OpenVocabulary
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.fsa.graphs.triphone_loop import TriphoneLoop, Triphones
from sslspeech.fsa.lattice.word_lattice import Lattice, concatenate
from sslspeech.fsa.lm.arpa import format_arpa, read_arpa
from sslspeech.fsa.lm.ngram import END_ID, NgramLM
from sslspeech.models import storage
from sslspeech.models.acoustic import AcousticModel
from sslspeech.models.hmm import HMM
from sslspeech.models.hmm_scorer import HmmScorer
from sslspeech.models.module_scorer import ModuleScorer
from sslspeech.models.paths import forward_backward
from sslspeech.models.scorers import GaussianScorer, SpeechToScore, WeightedSum
from sslspeech.models.tuned_encoder import TunedEncoder
from sslspeech.recognition import drafting, pseudo_labels
from sslspeech.recognition.decoder import Decoder, DecodingOptions
from sslspeech.recognition.drafting import Transcript
from sslspeech.recognition.feature_pipeline import FeaturePipeline
from sslspeech.recognition.filler import Filler
from sslspeech.recognition.known_speech import KnownSpeech, unlearned_part
from sslspeech.recognition.selection.pick_tiers import write_picks
from sslspeech.recognition.selection.selector import Choice, Selector
from sslspeech.recognition.selection.to_transcribe import Draft, worth_transcribing
from sslspeech.recognition.stored_form import rebuild_recognizer, store_recognizer
from sslspeech.recognition.training.batches import BATCH_SECONDS, Batch, Batches, TrainingPlan
from sslspeech.recognition.weights import AUTO_BONUSES, AUTO_LM_WEIGHTS, WeightGrid
from sslspeech.runtime.files import PathLike, write_text
from sslspeech.runtime.outputs import OutputFiles
from sslspeech.segmentation.speech import SENSITIVITY

log = logging.getLogger(__name__)

UNITS = ("words", "phones")
# For each of a model's phones: the IPA phones that it was trained on, the commonest first.
Members = Mapping[str, Sequence[str]]


@dataclass
class Recognizer:
    """A trained speech recognizer, which also aligns transcripts and indexes speech.

    `sslspeech.load` returns one for a model from `recognize`, `self_train`, `fine_tune`, `units` or
    `multilingual`.

    The methods take any corpus, with these reading options: `encoding`, `tier`, `channel`,
    `subset`, `allow_pipes` and `trust_drafts`. Each result has `skipped`, the reason for each
    utterance that was left out, by id.

    Attributes:
        lms: A language model for `words`, and one for `phones`.
        unit: Which of the two `transcribe` gives.
        noisy: The noise model was trained, so noise may come between words.
        loop: The triphone unigram that phones are searched with, in place of their n-gram model.
        members: The IPA phones that each phone stands for, where it is not named in IPA.
        for_search: Another recognizer of the same phones, which indexes are made with.
        boundaries: What times aligned phones. Without it, they keep the best path's times.
        open_vocabulary: With it, words that the language model lacks can be written too.
        known_speech: What it was trained on. Models of release 0.3.0 and before do not know that.
    """

    KIND = "recognizer"

    pipeline: FeaturePipeline
    acoustic: AcousticModel
    lang: Lang
    lms: dict[str, NgramLM]
    unit: str = "words"
    decoding: DecodingOptions = field(default_factory=DecodingOptions)
    noisy: bool = False
    engine: Engine = field(default_factory=BuiltinEngine)
    loop: Triphones | None = None
    members: Members | None = None
    for_search: "Recognizer | None" = None
    boundaries: BoundaryModel | None = None
    open_vocabulary: OpenVocabulary | None = None
    known_speech: KnownSpeech | None = field(default=None, repr=False)
    _grammars: dict[tuple[object, ...], Grammar] = field(default_factory=dict, repr=False)

    def __post_init__(self) -> None:
        if tuned := self.acoustic.part(TunedEncoder):
            self.pipeline = self.pipeline.beside(tuned.front_end)

    def to(self, device: torch.device | str = "cpu", engine: str = "auto") -> Self:
        """Move the recognizer to a device, in place, and choose the engine that searches there.

        Args:
            device: Such as `cpu` or `cuda`.
            engine: `k2`, `builtin`, or `auto`, which takes k2 on CUDA if it can.

        Returns:
            This same recognizer.

        Raises:
            InputError: If the engine is unknown, or is `k2` and k2 cannot be used there.
        """
        self.engine = choose_engine(engine, torch.device(device))
        self.acoustic.to(device)
        self.pipeline = self.pipeline.to(device)
        if self.boundaries and self.boundaries.acoustic:
            self.boundaries.acoustic.to(device)
        if self.for_search:
            self.for_search.to(device, engine)
        return self

    @property
    def known_words(self) -> set[str]:
        """The words of the recognizer's language model, in lower case."""
        return {word.lower() for word in self.lms["words"].words[END_ID + 1 :]}

    def reference_of(self, text: str) -> list[str]:
        """Return a transcript as the words or phones that hypotheses are scored against."""
        lexicon = self.lang.lexicon
        if self.unit == "phones":
            return lexicon.phones_of(lexicon.tokenize(text))
        return lexicon.spoken_words(text)

    def with_lm(self, path: PathLike, encoding: str | None = None) -> Self:
        """Return a recognizer that uses an ARPA file as the language model of its unit.

        Args:
            path: The ARPA file, gzipped or not.
            encoding: Its code page, if it is not Unicode.

        Returns:
            A new recognizer. This one keeps its language model.

        Raises:
            InputError: If the file cannot be read as a language model.
        """
        return replace(self, lms={**self.lms, self.unit: read_arpa(path, encoding)}, loop=None)

    def save_lm(self, path: PathLike) -> None:
        """Write the language model of the recognizer's unit as an ARPA file.

        Args:
            path: The file, which is replaced if it exists.
        """
        write_text(Path(path), format_arpa(self.lms[self.unit]))

    def transcribe(
        self,
        path: CorpusSource,
        out_dir: PathLike | None = None,
        *,
        format: str = "textgrid",
        pause_label: str | None = None,
        overwrite: bool = False,
        fill: bool = False,
        segment: bool = True,
        speakers: int | None = None,
        samples: Samples | None = None,
        sensitivity: float = SENSITIVITY,
        **options: Any,
    ) -> ResultList[Transcript]:
        """Recognize every utterance of a corpus.

        Args:
            path: A recording, a folder of recordings, or any other corpus.
            out_dir: Write a file for each recording there too.
            format: The format of those files: `textgrid`, `elan`, `srt` or `vtt`. `kaldi` and
                `lhotse` write one corpus of all the transcripts instead.
            pause_label: The label of the pauses in those files, which are otherwise blank.
            overwrite: Replace even a file that a person has made or changed.
            fill: Draft only the empty segments of ELAN files and TextGrids. That is done in place
                if `out_dir` is the corpus's folder, and else in copies. No typed text is replaced.
            segment: First find who speaks when, in a recording of over 30 s that has no segments.
            speakers: The number of speakers in such a recording, as for `sslspeech.segment`.
            samples: Files with a few seconds of one speaker, by the names to give them.
            sensitivity: From 0 to 1. Higher finds more speech there, and more that is not.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The transcripts in the corpus's order. Each has an `id`, a `text`, a `confidence`, and
            `words` that are timed from the utterance's start.

        Raises:
            InputError: If the corpus cannot be read, the files' format is unknown, or `fill` has no
                `out_dir` or no file to fill.
        """
        diarizer = Diarizer.of(speakers, samples, sensitivity)
        files = OutputFiles(overwrite)
        corpus = read_speech(path, filling=fill, **options)
        if fill:
            return ResultList(self._fill(corpus, out_dir, overwrite), corpus)
        is_export = format in CORPUS_FORMATS
        writer = None if is_export else _writer(corpus, out_dir, files, format, pause_label)
        divisions = diarizer.divided(corpus) if segment else {}
        transcripts: list[Transcript] = []
        if (speech := drafting.divided(corpus, divisions)).utterances:
            features = self.pipeline(speech)
            transcripts = self._best_paths(features, self.unit, pauses=False)
            if writer:
                drafting.write_drafts(writer, features, transcripts, self.unit.removesuffix("s"))
            elif out_dir is not None:
                texts = {transcript.id: transcript.text for transcript in transcripts}
                confidences = {x.id: round(x.confidence, 4) for x in transcripts}
                drafting.export(features, texts, format, Path(out_dir), files, confidences)
        return ResultList(drafting.rejoined(transcripts, corpus, divisions), corpus)

    def _fill(self, corpus: Corpus, out_dir: PathLike | None, overwrite: bool) -> list[Transcript]:
        if out_dir is None:
            raise InputError("filling needs --out-dir: the corpus's own folder, or one for copies")
        filler = Filler(corpus, Path(out_dir), overwrite)
        if not filler.corpus.utterances:
            return filler.write([])
        features = self.pipeline(filler.corpus)
        return filler.write(self._best_paths(features, self.unit, pauses=False))

    def tokenize(
        self,
        path: CorpusSource,
        unit: str = "phones",
        out_dir: PathLike | None = None,
        *,
        overwrite: bool = False,
        **options: Any,
    ) -> ResultList[Transcript]:
        """Recognize every utterance of a corpus as a sequence of tokens, pauses included.

        Args:
            path: Any corpus.
            unit: `phones` gives phones or discovered units, and `words` words or pseudo-words.
            out_dir: Write a TextGrid for each recording there too.
            overwrite: Replace even a file that a person has made or changed.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The transcripts as `transcribe` gives them, with the tokens as their `words`.

        Raises:
            InputError: If the corpus cannot be read, or the model lacks that unit.
        """
        corpus = read_speech(path, **options)
        writer = _writer(corpus, out_dir, OutputFiles(overwrite))
        features = self.pipeline(corpus)
        transcripts = self._best_paths(features, unit, pauses=True)
        if writer:
            tokens_by_id = drafting.in_recordings(transcripts, features)
            labels = {name: Labels({"unit": tokens}) for name, tokens in tokens_by_id.items()}
            replace(writer, keep_tiers=False).write(features, labels)
        return ResultList(transcripts, corpus)

    def _best_paths(self, features: FeatureSet, unit: str, pauses: bool) -> list[Transcript]:
        by_id = {
            utterance.id: Transcript(utterance.id, lattice.best_path(pauses), lattice.partial)
            for utterance, lattice in self.decode(features, unit)
        }
        return [by_id[u.id] for u in features.corpus.utterances if u.id in by_id]

    def lattices(
        self, path: CorpusSource, unit: str | None = None, **options: Any
    ) -> ResultDict[Lattice]:
        """Recognize every utterance of a corpus, and keep its competing hypotheses.

        Args:
            path: Any corpus.
            unit: `words` or `phones`; by default, the model's own unit.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            Each utterance's `Lattice`, by id.

        Raises:
            InputError: If the corpus cannot be read, or the model lacks that unit.
        """
        corpus = read_speech(path, **options)
        decoded = self.decode(self.pipeline(corpus), unit)
        return ResultDict({utterance.id: lattice for utterance, lattice in decoded}, corpus)

    def align(
        self,
        path: CorpusSource,
        out_dir: PathLike | None = None,
        *,
        lexicon: PathLike | None = None,
        exact: bool = False,
        format: str = "textgrid",
        pause_label: str | None = None,
        report: PathLike | None = None,
        overwrite: bool = False,
        **options: Any,
    ) -> ResultList[AlignedUtterance]:
        """Find the times of the words and phones of every transcribed utterance of a corpus.

        Args:
            path: Any corpus with transcripts.
            out_dir: Write a file for each recording there too.
            lexicon: A file of pronunciations, which are added to the model's or replace them.
            exact: Place every word, rather than marking what does not match.
            format: The format of the files: `textgrid`, `elan`, `srt` or `vtt`. `ctm` and `kaldi`
                write the whole corpus's alignments together instead.
            pause_label: The label of the pauses in those files, which are otherwise blank.
            report: Write a page of the most doubtful utterances to this file.
            overwrite: Replace even a file that a person has made or changed.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The aligned utterances in the corpus's order, each with its timed `words` and `phones`,
            and the `mismatches` between its transcript and its audio.

        Raises:
            InputError: If the corpus or the lexicon cannot be read, the files' format is unknown,
                or no utterance can be aligned.
        """
        job = AlignmentJob(out_dir, lexicon, format, pause_label, report, overwrite)
        corpus = job.read(path, **options)
        lang = with_lexicon(self.lang, job.lexicon, corpus.encoding)
        lang, guesses = with_guesses(lang, (u.text for u in corpus.utterances if u.text))
        features = self.pipeline.beside(None)(audible_part(transcribed_part(corpus, lang)))
        aligner = TrainedAligner(self.acoustic, self.boundaries)
        return job.run(aligner, corpus, features, lang, guesses, exact)

    def evaluate(
        self,
        path: CorpusSource,
        report: PathLike | None = None,
        *,
        overwrite: bool = False,
        **options: Any,
    ) -> Scores:
        """Recognize the transcribed utterances of a corpus, and count the errors as `score` does.

        Args:
            path: Any corpus with transcripts. Of one with subsets, the test subset is scored.
                Speech that the model was trained on is left out, and listed as `skipped`. If there
                is no other, the result is the training error, and says so.
            report: Write a page that shows and plays the errors to this file.
            overwrite: Replace that page even if a person has made or changed it.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The error rates, overall and by utterance, speaker and file.

        Raises:
            InputError: If the corpus cannot be read, or has no transcribed speech.
        """
        corpus = read_speech(path, **options)
        corpus.utterances = [u for u in corpus.utterances if u.text]
        if not corpus.utterances:
            raise corpus.nothing_usable("transcribed speech")
        corpus.utterances = part_for(FOR_SCORING, corpus.utterances)
        known = self.known_speech
        is_all_learned = known is not None and all(map(known.has_learned, corpus.utterances))
        if not is_all_learned:
            corpus = unlearned_part(corpus, known)
        lattices = self.decode(self.pipeline(corpus))
        pairings = [Pairing([u], " ".join(lattice.words())) for u, lattice in lattices]
        scores = score_pairings(pairings, corpus, self.reference_of, self.unit, self.known_words)
        if is_all_learned:
            log.warning("the model was trained on all this speech, so this is the training error")
            scores = replace(scores, is_training_error=True)
        if report is not None:
            write_page(scores, {"Reference": corpus.path}, report, overwrite)
        return scores

    def select(
        self,
        path: CorpusSource,
        method: str = "collective",
        share: float | None = None,
        unit: str | None = None,
        *,
        out_dir: PathLike | None = None,
        format: str = "lhotse",
        overwrite: bool = False,
        **options: Any,
    ) -> ResultList[Choice]:
        """Rank the utterances of a corpus as training data, and select the best.

        To rank them by how far their transcripts can be trusted, use the method `confidence`.

        Args:
            path: Any corpus. Of one with subsets, the training subset is used.
            method: `collective`, `confidence`, `posterior`, `entropy`, `random`, `all` or
                `weighted`.
            share: The share of the utterances to select; by default, up to the automatic cutoff.
            unit: Compare lattices of `words` or of `phones`; by default, of the model's unit.
            out_dir: Write the selected utterances there too, with their machine transcripts.
            format: The format of that corpus: `lhotse` or `kaldi`.
            overwrite: Replace even a file that a person has made or changed.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            A choice for each utterance, best first, with its `id`, the method's score as `gain`,
            whether it is `selected`, its recognized `text`, and its `weight` in training.

        Raises:
            InputError: If the corpus cannot be read, the method, unit or format is unknown, or the
                share is not from 0 to 1.
        """
        if format not in CORPUS_FORMATS:
            raise InputError(f"the format must be kaldi or lhotse, not {format!r}")
        selector = Selector(method, share)
        corpus = read_speech(path, **options)
        corpus.utterances = part_for(FOR_TRAINING, corpus.utterances)
        features = self.pipeline(corpus)
        lattices = self.decode(features, unit)
        hypotheses = [selector.summarize(u.id, lattice) for u, lattice in lattices]
        choices = selector(hypotheses)
        if out_dir is not None:
            texts = {choice.id: choice.text for choice in choices if choice.selected}
            confidences = {x.id: round(x.confidence, 4) for x in hypotheses}
            files = OutputFiles(overwrite)
            drafting.export(features, texts, format, Path(out_dir), files, confidences)
        return ResultList(choices, features.corpus)

    def to_transcribe(
        self,
        path: CorpusSource,
        minutes: float,
        out_dir: PathLike | None = None,
        *,
        overwrite: bool = False,
        **options: Any,
    ) -> ResultList[Draft]:
        """Pick the untranscribed utterances that a person should transcribe next.

        A long recording is offered in pieces.

        Args:
            path: Any corpus. Its transcribed utterances are passed over.
            minutes: The longest that the picks may last together.
            out_dir: Write an ELAN file for each recording there too, with the picks on a tier.
            overwrite: Replace even a file that a person has made or changed.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The picks, best first. Each has an `id`, an `audio` file, a `start` and an `end` in
            seconds of that file, and the recognized `text`.

        Raises:
            InputError: If the corpus cannot be read, every utterance has a transcript, or `minutes`
                is not above 0.
        """
        corpus = read_speech(path, **options)
        corpus.utterances = [u for u in corpus.utterances if not u.text]
        if not corpus.utterances:
            raise InputError(f"every utterance of {corpus.path} already has a transcript")
        short_features, _ = in_pieces(self.pipeline(corpus))
        picks = worth_transcribing(self.decode(short_features), self.unit, minutes)
        if out_dir is not None:
            write_picks(picks, corpus, Path(out_dir), OutputFiles(overwrite))
        return ResultList(picks, corpus)

    def index(self, path: CorpusSource, index_dir: PathLike, **options: Any) -> "sslspeech.Index":
        """Add a corpus to an index, so that its speech can be searched.

        Args:
            path: Any corpus.
            index_dir: The index's folder, which is made if it is not there.
            options: How to read the corpus; see `Recognizer`.

        Returns:
            The index, with the corpus in it.

        Raises:
            InputError: If the corpus cannot be read, or the folder holds another model's index.
        """
        return sslspeech.Index.extend(self, read_speech(path, **options), Path(index_dir))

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
        if transcribed.utterances:
            speech = TranscribedSpeech(transcribed, words, self.lang)
            speech.drop_too_short(self.hmm.tree.sizes)
            transcribed = speech.features
        untranscribed, _ = in_pieces(whole.subset([u for u in whole.utterances if not u.text]))
        hypotheses = pseudo_labels.recognize(self.decoder(), untranscribed)
        features = untranscribed.subset([*transcribed.utterances, *untranscribed.utterances])
        speech, transforms = pseudo_labels.align(self.decoder(), features, words, hypotheses)
        for utterance in features.utterances:
            if utterance.id not in speech.alignments:
                corpus.skip(utterance.id, "no transcript fits the audio")
        if not speech.alignments:
            raise corpus.nothing_usable("speech")
        confidences = pseudo_labels.confidences_of(hypotheses)
        return Batches(self.acoustic, speech, transforms, confidences, TrainingPlan(seconds))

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
        if batch.static is None:
            raise InputError("an encoder's batch has no frames; take one of the model's `batches`")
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
        corpus = transcribed_part(read_speech(path, **options), self.lang)
        corpus.utterances = part_for(FOR_TUNING, corpus.utterances)
        corpus = unlearned_part(corpus, self.known_speech)
        features, grid = self.pipeline(corpus), WeightGrid(AUTO_LM_WEIGHTS, AUTO_BONUSES)
        paths = grid.paths(self.decode(features), self.unit)
        references = {u.id: self.reference_of(u.text or "") for u in features.utterances}
        is_open = self.unit == "words" and self.open_vocabulary is not None
        best = grid.best(paths, references, self.decoding.lm_weight, is_open, is_open)
        weight, bonus = grid.points[best]
        return replace(self, decoding=replace(self.decoding, lm_weight=weight, word_bonus=bonus))

    def align_features(
        self, features: FeatureSet, exact: bool = True
    ) -> dict[str, AlignedUtterance]:
        """Align the transcripts of features that the pipeline has made, and return them by id."""
        aligner = TrainedAligner(self.acoustic, self.boundaries)
        texts = written_texts(features.utterances, self.lang.lexicon)
        return align_texts(aligner, features, texts, self.lang, exact)

    def decode(
        self, features: FeatureSet, unit: str | None = None
    ) -> Iterator[tuple[Utterance, Lattice]]:
        """Yield each utterance of `features` with its lattice. Long ones are cut and rejoined."""
        short, pieces = in_pieces(features)
        owners = {piece.id: u for u in features.utterances for piece in pieces[u.id]}
        waiting: dict[str, Lattice] = {}
        partial_ids: list[str] = []
        for piece, lattice in self.decoder(unit)(short):
            whole = owners[piece.id]
            waiting[piece.id] = lattice
            if lattice.partial:
                partial_ids.append(piece.id)
            if all(other.id in waiting for other in pieces[whole.id]):
                yield whole, concatenate([waiting.pop(other.id) for other in pieces[whole.id]])
        if partial_ids:
            names = name_some(partial_ids, 10)
            log.warning("the search reached no sentence end, so these are partial: %s", names)

    def decoder(self, unit: str | None = None) -> Decoder:
        """Return the decoder of `words` or `phones` that `decode` runs on each piece."""
        unit = unit or self.unit
        if unit not in self.lms:
            raise InputError(
                f"the unit must be {' or '.join(self.lms)} for this model, not {unit!r}"
            )
        lm = self.lms[unit]
        order = self.decoding.order
        phones = self.lang.phones
        vocabulary = self.open_vocabulary if unit == "words" else None
        if (key := (lm, order, self.loop, vocabulary)) not in self._grammars:
            if vocabulary:
                self._grammars[key] = OpenGrammar(vocabulary, lm, self.lang, self.noisy, order)
            elif unit == "words":
                self._grammars[key] = Grammar.of_words(lm, self.lang, self.noisy, order)
            elif self.loop:
                self._grammars[key] = TriphoneLoop(lm, phones, self.loop)
            else:
                self._grammars[key] = Grammar.of_phones(lm, phones, self.noisy, order)
        return Decoder(self.acoustic, self._grammars[key], self.lang, self.decoding, self.engine)

    def save(self, path: PathLike) -> None:
        """Write a model folder that `sslspeech.load` and the commands read.

        Args:
            path: The folder. A model that is already there is replaced.

        Raises:
            InputError: If the path holds anything other than a model.
        """
        storage.write_model(Path(path), self.stored())

    def stored(self) -> storage.StoredModel:
        """Return the recognizer as JSON values, tensors and files."""
        return store_recognizer(self)

    @classmethod
    def from_stored(cls, stored: storage.StoredModel) -> Self:
        """Rebuild a recognizer from what `stored` returned."""
        return rebuild_recognizer(cls, stored)


def _writer(
    corpus: Corpus,
    folder: PathLike | None,
    files: OutputFiles,
    format: str = "textgrid",
    pause_label: str | None = None,
) -> AnnotationWriter | None:
    """Return the writer for a folder, or None without one. Bad targets are refused at once."""
    if folder is None:
        return None
    writer = AnnotationWriter(Path(folder), format, pause_label, files=files)
    writer.targets(corpus.utterances)
    return writer
