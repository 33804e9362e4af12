"""Scoring transcripts against a reference, from files or from a recognizer."""

from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from sslspeech.data.corpus import Corpus
from sslspeech.data.in_memory import CorpusSource, as_path
from sslspeech.data.lexicon import Lexicon
from sslspeech.data.subsets import FOR_SCORING, part_for
from sslspeech.data.transcripts import read_for_scoring
from sslspeech.evaluation.pairings import score_pairings, write_page
from sslspeech.evaluation.passages import pair_utterances, with_hypotheses
from sslspeech.evaluation.scores import Scores, mixed_tokens
from sslspeech.recognition.known_speech import unlearned_part
from sslspeech.runtime.files import PathLike

if TYPE_CHECKING:
    from sslspeech.recognition.model import Recognizer


def score(
    reference: CorpusSource,
    hypotheses: PathLike,
    other: PathLike | None = None,
    *,
    model: "Recognizer | None" = None,
    report: PathLike | None = None,
    overwrite: bool = False,
    ids: bool | None = None,
    **options: Any,
) -> Scores:
    """Count the errors of `hypotheses`, ignoring case, punctuation and tags such as `[laughs]`.

    Each path is a corpus, ELAN files or TextGrids without their audio, or a file of lines: `id
    text`, text alone, sclite's `text (id)`, STM or CTM. Only what a person has checked is scored.

    Args:
        reference: The transcripts of what was said.
        hypotheses: The transcripts that a system wrote.
        other: A second system's hypotheses, for a paired test.
        model: The recognizer that wrote them. Speech that it was trained on is left out, and its
            lexicon divides the text into words. It also gives the share of unseen words.
        report: Write a page that shows and plays the errors to this file.
        overwrite: Replace that page even if a person has made or changed it.
        ids: Whether lines of text start with an id. By default the two files show that.
        options: How to read the reference, as for a `Recognizer`.

    Returns:
        The error rates in percent. The second system's scores are their `other`.

    Raises:
        InputError: If a path cannot be read, the reference holds no word, or the two sides cannot
            be paired with certainty.

    Examples:
        >>> from pathlib import Path
        >>> _ = Path("reference.txt").write_text("u1 The cat sat down.")
        >>> _ = Path("hypotheses.txt").write_text("u1 the hat sat down")
        >>> sslspeech.score("reference.txt", "hypotheses.txt").wer
        25.0
    """
    paths = [Path(path) for path in (hypotheses, other) if path is not None]
    said, systems = read_for_scoring(as_path(reference), paths, ids, **options)
    said = _scorable(said, systems[0], model)
    if model:
        words_of = model.reference_of
    else:
        texts = (u.text or "" for corpus in (said, *systems) for u in corpus.utterances)
        words_of = Lexicon({}, spelled=True).fitted(texts).spoken_words

    def tokens_of(text: str) -> list[str]:
        return mixed_tokens(words_of(text))

    pairings = (pair_utterances(said, system, tokens_of) for system in systems)
    vocabulary = (model.unit, model.known_words) if model else ("words", None)
    first, *second = (score_pairings(own, said, words_of, *vocabulary) for own in pairings)
    scores = first.beside(second[0]) if second else first
    if report is not None:
        write_page(scores, {"Reference": said.path, "Hypotheses": hypotheses}, report, overwrite)
    return scores


def _scorable(reference: Corpus, hypotheses: Corpus, model: "Recognizer | None") -> Corpus:
    """Return the most held-out subset that has hypotheses, without what a model learned."""
    if attempted := part_for(FOR_SCORING, with_hypotheses(reference, hypotheses)):
        subsets = {utterance.subset for utterance in attempted}
        kept = [utterance for utterance in reference.utterances if utterance.subset in subsets]
        reference = replace(reference, utterances=kept)
    if not (model and model.known_speech):
        return reference
    new = unlearned_part(reference, model.known_speech)
    utterances = [u.unlabeled() if u.id in new.skipped else u for u in reference.utterances]
    return replace(new, utterances=utterances)
