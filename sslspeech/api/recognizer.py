"""The public recognizer, which adds the methods of the tasks that build on recognition."""

import logging
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sslspeech.api.building_blocks import BuildingBlocks
from sslspeech.api.scoring import score_pairings, write_page
from sslspeech.data.formats.corpus_output import CORPUS_FORMATS
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.data.results import ResultList
from sslspeech.data.subsets import FOR_SCORING, FOR_TRAINING, part_for
from sslspeech.errors import InputError
from sslspeech.evaluation.scores import Scores
from sslspeech.evaluation.time_pairing import Pairing
from sslspeech.features.cutting import in_pieces
from sslspeech.recognition import drafting
from sslspeech.recognition.known_speech import unlearned_part
from sslspeech.runtime.files import PathLike
from sslspeech.runtime.outputs import OutputFiles
from sslspeech.self_training.pick_tiers import write_picks
from sslspeech.self_training.selection import Choice, Selector
from sslspeech.self_training.to_transcribe import Draft, worth_transcribing

if TYPE_CHECKING:
    from sslspeech.retrieval.model import Index

log = logging.getLogger(__name__)


class Recognizer(BuildingBlocks):
    """A trained speech recognizer, which also aligns transcripts and indexes speech.

    `sslspeech.load` returns one for a model from `recognize`, `self_train`, `units` or
    `multilingual`.

    The methods take any corpus, with these reading options: `encoding`, `tier`, `channel`,
    `subset`, `allow_pipes` and `trust_drafts`. Each result has `skipped`, the reason for each
    utterance that was left out, by id.
    """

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
        scores = score_pairings(pairings, corpus, self.reference_of, self)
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
        picks = worth_transcribing(self, short_features, minutes)
        if out_dir is not None:
            write_picks(picks, corpus, Path(out_dir), OutputFiles(overwrite))
        return ResultList(picks, corpus)

    def index(self, path: CorpusSource, index_dir: PathLike, **options: Any) -> "Index":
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
        from sslspeech.retrieval.model import Index

        return Index.extend(self, read_speech(path, **options), Path(index_dir))
