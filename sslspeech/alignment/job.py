"""What every alignment does around its search: reading the corpus, warning, and writing."""

from pathlib import Path
from typing import Any

from sslspeech.alignment import exports
from sslspeech.alignment.forced import Aligner, align_texts
from sslspeech.alignment.output import AnnotationWriter, list_mismatches
from sslspeech.alignment.results import AlignedUtterance
from sslspeech.alignment.screening import warn_of_misfits, warn_of_mismatches
from sslspeech.alignment.tiers import Labels
from sslspeech.alignment.transcript import written_texts
from sslspeech.data.corpus import Corpus
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.readers import read_speech
from sslspeech.data.results import ResultList
from sslspeech.features.batches import FeatureSet
from sslspeech.fsa.graphs.phone_graph import Lang
from sslspeech.g2p.guessing import GUESS_FILE, Entries, format_entries
from sslspeech.runtime.files import PathLike
from sslspeech.runtime.outputs import OutputFiles


class AlignmentJob:
    """The files that one alignment reads and writes. `Recognizer.align` describes the arguments."""

    def __init__(
        self,
        out_dir: PathLike | None,
        lexicon: PathLike | None,
        format: str,
        pause_label: str | None,
        report: PathLike | None,
        overwrite: bool,
    ) -> None:
        self.folder = None if out_dir is None else Path(out_dir)
        self.lexicon = None if lexicon is None else Path(lexicon)
        self.report = None if report is None else Path(report)
        self.format = format
        self.files = OutputFiles(overwrite)
        self.writer = None
        if self.folder and format not in exports.EXPORT_FORMATS:
            self.writer = AnnotationWriter(self.folder, format, pause_label, files=self.files)

    def read(self, path: CorpusSource, **options: Any) -> Corpus:
        """Read the corpus, and refuse at once any file that could not be written for it."""
        corpus = read_speech(path, **options)
        if self.writer:
            self.writer.targets(corpus.utterances)
        return corpus

    def run(
        self,
        aligner: Aligner,
        corpus: Corpus,
        features: FeatureSet,
        lang: Lang,
        guesses: Entries,
        exact: bool,
    ) -> ResultList[AlignedUtterance]:
        """Align `features`, write every file, and return the results in the corpus's order."""
        texts = written_texts(features.utterances, lang.lexicon)
        by_id = align_texts(aligner, features, texts, lang, exact)
        if not (aligned := [by_id[u.id] for u in corpus.utterances if u.id in by_id]):
            raise corpus.nothing_usable("transcribed speech")
        for utterance in aligned:
            warn_of_mismatches(utterance.recording, utterance.mismatches)
        warn_of_misfits(corpus.utterances, by_id)
        if self.writer:
            self.writer.write(features, {x.id: Labels.of(x) for x in aligned})
        elif self.folder and self.format == "ctm":
            exports.write_ctm(aligned, self.folder, self.files)
        elif self.folder:
            exports.write_archives(aligned, aligner.tree, lang.phones, self.folder, self.files)
        if self.folder:
            list_mismatches(aligned, self.folder, self.files)
            self._list_guesses(guesses, self.folder / GUESS_FILE)
        if self.report:
            from sslspeech.alignment.report import alignment_page

            self.files.write(self.report, alignment_page(corpus, aligned, guesses))
        return ResultList(aligned, corpus)

    def _list_guesses(self, guesses: Entries, listing: Path) -> None:
        # The user may have corrected the last run's list in place.
        is_lexicon = self.lexicon and listing.exists() and listing.samefile(self.lexicon)
        if guesses and not is_lexicon:
            self.files.write(listing, format_entries(guesses))
