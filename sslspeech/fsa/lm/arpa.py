"""Language models in the ARPA format."""

import logging
import math
import os
import re
from functools import lru_cache
from itertools import groupby
from pathlib import Path

import numpy as np

from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.lm.ngram import END, START, NgramLM, Ngrams, word_table
from sslspeech.fsa.lm.trie import BITS, IMPOSSIBLE, MASK

log = logging.getLogger(__name__)

LOG_TEN = math.log(10)
# Toolkits divide fields at these alone, so a word may hold any other space, or be one.
FIELD = re.compile(r"[^ \t]+")

Entries = dict[tuple[str, ...], tuple[float, float]]  # Log-probabilities and back-off weights.


def read_arpa(path: str | os.PathLike[str], encoding: str | None = None) -> NgramLM:
    r"""Read an n-gram language model from an ARPA file.

    Args:
        path: The file, gzipped or not.
        encoding: Its code page, if it is not Unicode.

    Returns:
        The model, in natural logs, as `Lattice.rescored` takes it.

    Raises:
        InputError: If the file is missing, is not ARPA, is cut short, has a malformed entry, or
            holds no unigrams.

    Examples:
        >>> from pathlib import Path
        >>> unigrams = ["-99 <s>", "-0.301 </s>", "-0.602 no", "-0.602 yes"]
        >>> lines = ["\\data\\", "ngram 1=4", "\\1-grams:", *unigrams, "\\end\\"]
        >>> _ = Path("lm.arpa").write_text("\n".join(lines))
        >>> lm = sslspeech.read_arpa("lm.arpa")
        >>> lm.order, f"{lm.log_probability(['yes']):.2f}"
        (1, '-2.08')
    """
    lines = read_text(Path(path), encoding).split("\n")
    marks = [number for number, line in enumerate(lines) if line.strip().lower() == "\\data\\"]
    if not marks:
        raise InputError(f"{path} is not an ARPA language model: it has no line \\data\\")
    declared = {}  # The number of n-grams of each order, according to the header.
    counted = {}  # The same, as counted.
    order = 0  # That of the section being read, or 0 in the header.
    repeated_lines = []
    entries: Entries = {}
    for number, raw_line in enumerate(lines[marks[-1] + 1 :], marks[-1] + 2):
        line = raw_line.strip()
        if line.lower() == "\\end\\":
            break
        if section := re.fullmatch(r"\\(\d+)-grams:", line):
            order = int(section[1])
            counted[order] = 0
        elif not order and (count := re.fullmatch(r"ngram\s+(\d+)\s*=\s*(\d+)", line)):
            declared[int(count[1])] = int(count[2])
        elif line and order:
            counted[order] += 1
            ngram, weights = _entry(raw_line, order, f"{path}, line {number}")
            if ngram in entries:
                repeated_lines.append(number)
            entries[ngram] = max(weights, entries.get(ngram, weights))
    else:
        if counted != declared:
            raise InputError(f"{path} is cut short: it has no line \\end\\")
    if {k: n for k, n in counted.items() if n} != {k: n for k, n in declared.items() if n}:
        log.warning("%s declares %s n-grams of each order, but holds %s", path, declared, counted)
    if repeated_lines:
        listed = name_some(repeated_lines)
        log.warning("%s, line %s: an n-gram is repeated; its likelier entry is used", path, listed)
    if not counted.get(1):
        raise InputError(f"{path} holds no unigrams")

    entries.setdefault((START,), (IMPOSSIBLE, 0.0))
    entries.setdefault((END,), (0.0, 0.0))
    _add_histories(entries)
    words = word_table(word for ngram in entries for word in ngram)
    ids = {word: index for index, word in enumerate(words)}
    numbers: dict[tuple[str, ...], int] = {(): 0}
    keys: list[int] = []
    rows: list[tuple[float, float]] = []
    for _, ngrams in groupby(sorted(entries, key=len), len):
        # A key is the number of the n-gram's history, and then its last word.
        keyed = [(numbers[ngram[:-1]] << BITS | ids[ngram[-1]], ngram) for ngram in ngrams]
        for key, ngram in sorted(keyed):
            keys.append(key)
            rows.append(entries[ngram])
            numbers[ngram] = len(keys)
    return NgramLM.of_trie(words, Ngrams(np.array(keys), *np.array(rows).T.copy()))


def format_arpa(model: NgramLM) -> str:
    """Return a language model as the text of an ARPA file."""
    ngrams: list[tuple[str, ...]] = [()]  # By their numbers in the trie.
    sections: list[list[str]] = [[] for _ in range(model.order)]
    for key, log_prob, backoff in zip(*(x[1:].tolist() for x in model.trie[:3]), strict=True):
        ngram = (*ngrams[key >> BITS], model.words[key & MASK])
        ngrams.append(ngram)
        line = f"{log_prob / LOG_TEN:.7g}\t{' '.join(ngram)}"
        if len(ngram) < model.order:
            line += f"\t{backoff / LOG_TEN:.7g}"
        sections[len(ngram) - 1].append(line)
    lines = ["\\data\\", *(f"ngram {n}={len(section)}" for n, section in enumerate(sections, 1))]
    for n, section in enumerate(sections, 1):
        lines += ["", f"\\{n}-grams:", *section]
    return "\n".join([*lines, "", "\\end\\", ""])


def _entry(line: str, order: int, where: str) -> tuple[tuple[str, ...], tuple[float, float]]:
    """Parse a line into its n-gram, and its log-probability and back-off in natural logs."""
    first, *fields = FIELD.findall(line)
    try:
        numbers = [float(x.replace(",", ".")) * LOG_TEN for x in (first, *fields[order:], "0")]
        if len(fields) not in (order, order + 1) or not all(x < math.inf for x in numbers):
            raise ValueError
    except ValueError:
        raise InputError(
            f"{where}: expected a log-probability, {order} word(s), and maybe a back-off"
        ) from None
    weights = max(numbers[0], IMPOSSIBLE), max(numbers[1], IMPOSSIBLE)
    return tuple(map(_word, fields[:order])), weights


@lru_cache(maxsize=1 << 16)
def _word(field: str) -> str:
    """Return a field spelled as in a transcript. A wholly invisible word is still a word."""
    if field.lower() in (START, END):
        return field.lower()
    return normalize(field) or field


def _add_histories(entries: Entries) -> None:
    """Add the histories that pruning left out, at the probability that backing off gives them.

    The longest n-grams are no histories, so any back-off weights that they have are dropped.
    """

    def log_prob(ngram: tuple[str, ...]) -> float:
        if ngram in entries:
            return entries[ngram][0]
        if len(ngram) == 1:
            return IMPOSSIBLE
        return entries.get(ngram[:-1], (0.0, 0.0))[1] + log_prob(ngram[1:])

    order = max(map(len, entries))
    for ngram in list(entries):
        if len(ngram) == order:
            entries[ngram] = entries[ngram][0], 0.0
        while (ngram := ngram[:-1]) and ngram not in entries:
            entries[ngram] = log_prob(ngram), 0.0
