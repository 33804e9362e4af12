"""Scoring hypotheses that have been paired with a reference, and writing their page."""

from collections.abc import Sequence
from pathlib import Path

from sslspeech.data.corpus import Corpus
from sslspeech.errors import InputError
from sslspeech.evaluation.passages import WordsOf
from sslspeech.evaluation.sclite import best_alternatives
from sslspeech.evaluation.scores import Passage, Scores
from sslspeech.evaluation.time_pairing import Pairing
from sslspeech.runtime.files import PathLike
from sslspeech.runtime.outputs import OutputFiles


def score_pairings(
    pairings: Sequence[Pairing],
    reference: Corpus,
    words_of: WordsOf,
    unit: str = "words",
    known_words: set[str] | None = None,
) -> Scores:
    """Score a reference's utterances against the hypotheses that they have been paired with."""
    passages = []
    for utterances, text in pairings:
        written = words_of(text or "") if unit == "words" else (text or "").split()
        said = best_alternatives([u.text or "" for u in utterances], written, words_of)
        passages.append(Passage(utterances, said, written))
    places = {utterance.id: place for place, utterance in enumerate(reference.utterances)}
    scored = sorted(Scores.of_passages(passages).utterances, key=lambda x: places[x.utterance.id])
    known_words = known_words if unit == "words" else None
    scores = Scores(scored, known_words, unit=unit, skipped=reference.skipped)
    if not scores.count("wer").size:
        raise InputError(f"{reference.path} holds no word to score")
    return scores


def write_page(
    scores: Scores, sources: dict[str, PathLike], path: PathLike, overwrite: bool
) -> None:
    """Write the page of errors, which names what was scored."""
    # Importing it here lets a model load where only its decoder's libraries are installed.
    from sslspeech.evaluation.score_report import score_report

    facts = {name: str(source) for name, source in sources.items()}
    OutputFiles(overwrite).write(Path(path), score_report(scores, facts, with_errors=True).html())
