"""The report of `score` and `evaluate`: the error rates, and the errors to read and listen to."""

import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import groupby

from sslspeech.data.spelling import letters_of
from sslspeech.evaluation.clips import Clip
from sslspeech.evaluation.report import Marked, Report, Table
from sslspeech.evaluation.sclite import sclite_alignment
from sslspeech.evaluation.scores import MEASURES, ScoredUtterance, Scores
from sslspeech.evaluation.significance import SIGNIFICANT, format_p

MAX_GROUPS = 20  # Speakers or files in a table.
MAX_CONFUSIONS = 15
LONGEST_RUN = 300  # Wrong words whose letters are aligned at once, which bounds the memory.
MAX_PLAYED = 100  # Utterances on the page.
LONGEST_CLIP = 30.0  # Seconds.


def score_report(scores: Scores, facts: Mapping[str, str], with_errors: bool) -> Report:
    """Return the report of `scores`.

    `with_errors` adds the tables of errors for an HTML page, and reads the audio that they play.
    """
    size = f"{scores.count('wer').size:,} {scores.unit} in {len(scores.utterances):,} utterance(s)"
    facts = {**facts, "Scored": size}
    if scores.unseen_words is not None:
        facts["Unseen words"] = f"{scores.unseen_words:.1f}% are not in the model's training text"
    tables = [_totals(scores)]
    for name, groups in (("speaker", scores.by_speaker), ("file", scores.by_file)):
        if 1 < len(groups) < len(scores.utterances):
            tables.append(_by_group(name, groups))
    details = [*_confusions(scores), _errors(scores)] if with_errors else []
    title = "Training error" if scores.is_training_error else "Error rates"
    return Report(title, facts, tables, details)


def _measures(scores: Scores) -> Mapping[str, str]:
    if scores.unit != "words":
        return {"wer": "PER"}
    return {**MEASURES, "wer": "MER"} if scores.is_mixed else MEASURES


def _with_interval(scores: Scores, measure: str) -> str:
    interval = scores.interval(measure)
    bounds = f" ({interval[0]:.1f} to {interval[1]:.1f})" if interval else ""
    return f"{scores.rate(measure):.2f}{bounds}"


def _totals(scores: Scores) -> Table:
    header = ["measure", "errors in 100"]
    rows = {
        measure: [name, _with_interval(scores, measure)]
        for measure, name in _measures(scores).items()
    }
    caption = "Case and punctuation are ignored. Brackets hold 95% intervals, over utterances."
    if scores.other:
        header = ["measure", "first", "other", "p", "better"]
        for measure, row in rows.items():
            p = scores.p_value(measure) or 1.0
            better = "first" if scores.rate(measure) < scores.other.rate(measure) else "other"
            verdict = better if p < SIGNIFICANT else "could be chance"
            row += [_with_interval(scores.other, measure), format_p(p), verdict]
    title = "Training error" if scores.is_training_error else "All speech"
    return Table(title, header, list(rows.values()), caption)


def _by_group(kind: str, groups: Mapping[str, Scores]) -> Table:
    worst = sorted(groups, key=lambda name: -groups[name].cer)[:MAX_GROUPS]
    first = groups[worst[0]]
    measures = _measures(first)
    names = list(measures.values())
    header = [kind, first.unit, *names]
    if first.other:
        header += [f"other's {name}" for name in names]
    rows = []
    for name in worst:
        systems = filter(None, (groups[name], groups[name].other))
        rates = (f"{x.rate(measure):.1f}" for x in systems for measure in measures)
        rows.append([name, f"{groups[name].count('wer').size:,}", *rates])
    caption = "The worst come first."
    if len(groups) > len(worst):
        caption = f"These are the worst {len(worst)} of {len(groups)}; --json gives them all."
    return Table(f"By {kind}", header, rows, caption)


def _confusions(scores: Scores) -> list[Table]:
    """Return the tables of the commonest errors: in tokens and, if those are words, in letters."""
    tokens = (pair for scored in scores.utterances for pair in scored.pairs)
    tables = [_commonest("Commonest errors", tokens)]
    if scores.unit == "words":
        letters = (pair for scored in scores.utterances for pair in _letter_pairs(scored))
        caption = "A letter includes its accents. Spaces are left out."
        tables.append(_commonest("Commonest confusions of letters", letters, caption))
    return tables


def _letter_pairs(scored: ScoredUtterance) -> Iterator[tuple[str, str]]:
    """Yield the aligned letters of each run of wrong words, so that a moved space is no error."""
    for is_right, group in groupby(scored.pairs, key=lambda pair: pair[0] == pair[1]):
        run = [] if is_right else list(group)
        for first in range(0, len(run), LONGEST_RUN):
            said, written = zip(*run[first : first + LONGEST_RUN], strict=True)
            yield from sclite_alignment(letters_of("".join(said)), letters_of("".join(written)))


def _commonest(title: str, pairs: Iterable[tuple[str, str]], caption: str = "") -> Table:
    mistakes = Counter((said, written) for said, written in pairs if said != written)
    rows = [
        (said or "(inserted)", written or "(deleted)", count)
        for (said, written), count in mistakes.most_common(MAX_CONFUSIONS)
    ]
    return Table(title, ("said", "recognized", "times"), rows, caption)


def _errors(scores: Scores) -> Table:
    wrong = [scored for scored in scores.utterances if scored.counts["wer"].errors]
    wrong.sort(key=lambda scored: -scored.counts["cer"].errors)
    rows = []
    for scored in wrong[:MAX_PLAYED]:
        utterance = scored.utterance
        end = min(utterance.end or math.inf, utterance.start + LONGEST_CLIP)
        clip = Clip.of([(utterance, utterance.start, end)])
        rows.append((utterance.id, clip, _marked(scored, 0), _marked(scored, 1)))
    caption = (
        f"{len(rows)} of the {len(wrong)} utterances with errors, "
        "starting with those that have the most wrong characters."
    )
    return Table("Errors to listen to", ("utterance", "", "said", "recognized"), rows, caption)


def _marked(scored: ScoredUtterance, side: int) -> Marked:
    """Return the reference (side 0) or the hypothesis, with the words that differ marked."""
    words = [(pair[side], pair[0] != pair[1]) for pair in scored.pairs if pair[side]]
    runs = groupby(words, key=lambda word: word[1])
    return Marked([(" ".join(text for text, _ in run), is_wrong) for is_wrong, run in runs])
