"""Aligning transcripts without a trained model."""

from typing import Any

from sslspeech.alignment.auto.aligner import AutoAligner
from sslspeech.alignment.auto.spans import without_times
from sslspeech.alignment.auto.synthesis import FILTERBANK
from sslspeech.alignment.job import AlignmentJob
from sslspeech.alignment.results import AlignedUtterance
from sslspeech.alignment.screening import audible_part, transcribed_part
from sslspeech.alignment.vocabulary import lang_of_corpus
from sslspeech.data.in_memory import CorpusSource
from sslspeech.data.results import ResultList
from sslspeech.features.batches import FeatureSet
from sslspeech.runtime.files import PathLike


def align(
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
    """Find the times of a corpus's words and phones with no trained model, as `align auto` does.

    It starts from what synthetic speech taught it, and adapts to the corpus. The first call on a
    machine learns that start, which takes a minute or two and needs espeak-ng.

    Args:
        path: Any corpus of audio with transcripts, in one language.
        out_dir: Write a file for each recording there too.
        lexicon: A file of pronunciations. Without one, the phones are the transcripts' letters.
        exact: Place every word, rather than marking what does not match.
        format: The format of the files, as for `Recognizer.align`.
        pause_label: The label of the pauses in those files, which are otherwise blank.
        report: Write a page of the most doubtful utterances to this file.
        overwrite: Replace even a file that a person has made or changed.
        options: How to read the corpus; see `Recognizer`.

    Returns:
        The aligned utterances in the corpus's order, each with its timed `words` and `phones`,
        and the `mismatches` between its transcript and its audio.

    Raises:
        InputError: If the corpus or the lexicon cannot be read, the files' format is unknown,
            espeak-ng is needed and missing, or no utterance can be aligned.
    """
    job = AlignmentJob(out_dir, lexicon, format, pause_label, report, overwrite)
    corpus = without_times(job.read(path, **options))
    lang, guesses = lang_of_corpus(corpus, job.lexicon)
    features = FeatureSet(audible_part(transcribed_part(corpus, lang)), FILTERBANK, "none")
    return job.run(AutoAligner.of(features, lang), corpus, features, lang, guesses, exact)
