"""Transcripts without audio, as lines of `id text`, of sclite's `text (id)`, or of text alone."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean

from sslspeech.data.corpus import Corpus, Utterance
from sslspeech.errors import InputError, name_some

# Sphinx's decoders put a score after the id.
TRN_LINE = re.compile(r"(?P<text>.*)\((?P<id>[^()\s]+)(\s+-?\d+(\.\d+)?)*\)")
IN_IDS = re.compile(r"[\d_/]")
LONG_LINE = 200  # Words. Whether the first of so many is an id changes no error rate that matters.


@dataclass(frozen=True)
class Lines:
    """The lines of a file of transcripts, of which it is not yet known whether they have ids."""

    path: Path
    lines: Sequence[str]

    @property
    def written(self) -> dict[int, str]:
        """The lines that are neither blank nor comments, by number."""
        numbered = enumerate(self.lines, 1)
        return {n: line.strip() for n, line in numbered if line.strip() and line[:2] != ";;"}

    @property
    def first_words(self) -> list[str]:
        """What would be the ids."""
        return [unicodedata.normalize("NFC", x.split()[0]) for x in self.written.values()]

    @property
    def is_trn(self) -> bool:
        """Whether each line ends with an id in brackets."""
        return all(map(TRN_LINE.fullmatch, self.written.values()))

    @property
    def shows_ids(self) -> bool:
        """Whether the lines have ids, by their layout, or by first words unlike the other words."""
        lines = self.written.values()
        if self.is_trn or all(re.match(r"\S+\t", line) for line in lines):
            return True
        firsts = self.first_words
        others = [word for line in lines for word in line.split()[1:]] or [""]
        is_numbered = len(set(firsts)) > 1 == len({re.sub(r"\d+", "0", x) for x in firsts})
        contrast = fmean(map(_looks_like_id, firsts)) - fmean(map(_looks_like_id, others))
        is_lettered = all(re.fullmatch("[a-z]", x) for x in firsts) and max(map(len, others)) > 1
        return is_numbered or contrast > 0.5 or (is_lettered and len(set(firsts)) == len(firsts))

    def with_ids(self) -> Corpus:
        """Return an utterance for each line, by its id. Its `audio` is the file."""
        is_trn = self.is_trn
        texts: dict[str, str] = {}
        for number, line in self.written.items():
            if is_trn and (match := TRN_LINE.fullmatch(line)):
                name, text = match["id"], match["text"]
            else:
                name, text, *_ = *line.split(None, 1), ""
            name = unicodedata.normalize("NFC", name)
            if name in texts:
                raise InputError(
                    f"{self.path}, line {number}: an earlier line has the id {name} too"
                )
            texts[name] = text
        return self._corpus(texts)

    def in_order(self, count: int) -> Corpus:
        """Return `count` utterances, named by their lines. A blank line may be an empty one."""
        lines = list(self.lines)
        while len(lines) > count and not lines[-1].strip():
            lines.pop()
        texts = lines if len(lines) == count else list(self.written.values())
        if len(texts) != count:
            raise InputError(
                f"{self.path} has {len(self.written)} lines without ids, and the reference has "
                f"{count}; give each utterance a line in both, or an id"
            )
        return self._corpus({f"line {number}": text for number, text in enumerate(texts, 1)})

    def _corpus(self, texts: dict[str, str]) -> Corpus:
        utterances = [Utterance(name, self.path, name, text=text) for name, text in texts.items()]
        return Corpus(self.path, utterances, sources={self.path})


def have_ids(reference: Lines, hypotheses: Lines) -> bool:
    """Return whether two files' lines start with ids, or refuse if they could as well be words."""
    if reference.shows_ids or hypotheses.shows_ids:
        return True
    said, written = reference.first_words, hypotheses.first_words
    if len(set(said)) < len(said) or len(set(written)) < len(written):
        return False
    if said != written and sorted(said) == sorted(written):
        return True
    # Of lines in the same order, a first word that both files have is on the same line.
    agreeing = {ours for ours, theirs in zip(said, written, strict=False) if ours == theirs}
    is_parallel = len(said) == len(written) and agreeing == set(said) & set(written)
    if not agreeing and set(said).isdisjoint(written):
        return False
    if said != written and is_parallel:
        return False
    if fmean(len(line.split()) for line in reference.written.values()) >= LONG_LINE:
        return True
    raise InputError(
        f"the lines of {reference.path} start with {name_some(said, 3)}, which may be ids or "
        "words; say which with --ids or --no-ids"
    )


def _looks_like_id(word: str) -> bool:
    return bool(IN_IDS.search(word))
