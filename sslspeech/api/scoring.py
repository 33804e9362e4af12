"""Scoring transcripts against a reference, from files or from a recognizer."""

import os
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sslspeech.data.corpus import Corpus
from sslspeech.data.in_memory import CorpusSource, as_path
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.transcripts import read_transcripts
from sslspeech.errors import InputError
from sslspeech.evaluation.passages import match_passages
from sslspeech.evaluation.scores import Scores
from sslspeech.runtime.outputs import OutputFiles

if TYPE_CHECKING:
    from sslspeech.recognition.model import Recognizer

PathLike = str | os.PathLike[str]


def score(
    reference: CorpusSource,
    hypotheses: PathLike,
    other: PathLike | None = None,
    *,
    model: "Recognizer | None" = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Scores:
    """Count the errors of `hypotheses`, ignoring case, punctuation and tags such as `[laughs]`.

    Each path is a corpus, ELAN files or TextGrids without their audio, or a file of lines: `id
    text`, sclite's `text (id)`, or CTM.

    Args:
        reference: The transcripts of what was said.
        hypotheses: The transcripts that a system wrote.
        other: A second system's hypotheses, for a paired test.
        model: The recognizer that wrote them. It gives the share of unseen words, and its lexicon
            divides the text into words.
        report: Write a page that shows and plays the errors to this file.
        overwrite: Replace that page even if a person has made or changed it.
        options: How to read the reference, as for a `Recognizer`.

    Returns:
        The error rates in percent. The second system's scores are their `other`.

    Raises:
        InputError: If a path cannot be read, or the reference holds no word.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("reference.txt").write_text("u1 The cat sat down.")
        >>> _ = Path("hypotheses.txt").write_text("u1 the hat sat down")
        >>> sslspeech.score("reference.txt", "hypotheses.txt").wer
        25.0
    """
    said = read_transcripts(as_path(reference), **options)

    def scores_of(path: PathLike) -> Scores:
        written = read_transcripts(Path(path), encoding=options.get("encoding"), trust_drafts=True)
        return score_corpus(said, written, model)

    scores = replace(scores_of(hypotheses), other=None if other is None else scores_of(other))
    if report is not None:
        write_page(scores, {"Reference": said.path, "Hypotheses": hypotheses}, report, overwrite)
    return replace(scores, skipped=said.skipped)


def score_corpus(reference: Corpus, hypotheses: Corpus, model: "Recognizer | None") -> Scores:
    """Score one system's texts against those of a reference."""
    if model is None:
        lexicon = Lexicon({}, spelled=True).fitted(u.text or "" for u in reference.utterances)
        passages = match_passages(reference, hypotheses, lexicon.spoken_words, lexicon.spoken_words)
    else:
        hypothesis_tokens = model.reference_of if model.unit == "words" else str.split
        passages = match_passages(reference, hypotheses, model.reference_of, hypothesis_tokens)
    scores = Scores.of_passages(passages)
    if not scores.count("wer").size:
        raise InputError(f"{reference.path} holds no word to score")
    if model is None:
        return scores
    known_words = model.known_words if model.unit == "words" else None
    return replace(scores, known_words=known_words, unit=model.unit)


def write_page(
    scores: Scores, sources: dict[str, PathLike], path: PathLike, overwrite: bool
) -> None:
    """Write the page of errors, which names what was scored."""
    # Importing it here lets a model load where only its decoder's libraries are installed.
    from sslspeech.evaluation.score_report import score_report

    facts = {name: str(source) for name, source in sources.items()}
    OutputFiles(overwrite).write(Path(path), score_report(scores, facts, with_errors=True).html())
