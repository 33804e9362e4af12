"""Language models in the ARPA format."""

import logging
import math
import os
import re
from functools import lru_cache
from pathlib import Path

import numpy as np

from sslspeech.data.text import read_text
from sslspeech.data.tokenizer import normalize
from sslspeech.errors import InputError, name_some
from sslspeech.fsa.lm.ngram import (
    BITS,
    END,
    IMPOSSIBLE,
    MASK,
    MAX_ORDER,
    START,
    NgramLM,
    word_table,
)

log = logging.getLogger(__name__)

LOG_TEN = math.log(10)
# Toolkits divide fields at these alone, so a word may hold any other space, or be one.
FIELD = re.compile(r"[^ \t]+")


def read_arpa(path: str | os.PathLike[str], encoding: str | None = None) -> NgramLM:
    """Read a model, gzipped or not. Orders above trigrams are left out."""
    lines = read_text(Path(path), encoding).split("\n")
    marks = [number for number, line in enumerate(lines) if line.strip().lower() == "\\data\\"]
    if not marks:
        raise InputError(f"{path} is not an ARPA language model: it has no line \\data\\")
    declared, found, order, repeated = {}, {}, 0, []
    entries: dict[tuple[str, ...], tuple[float, float]] = {}
    for number, whole in enumerate(lines[marks[-1] + 1 :], marks[-1] + 2):
        line = whole.strip()
        if line.lower() == "\\end\\":
            break
        if section := re.fullmatch(r"\\(\d+)-grams:", line):
            order = int(section[1])
            found[order] = 0
        elif not order and (count := re.fullmatch(r"ngram\s+(\d+)\s*=\s*(\d+)", line)):
            declared[int(count[1])] = int(count[2])
        elif line and order:
            found[order] += 1
            if order <= MAX_ORDER:
                ngram, weights = _entry(whole, order, f"{path}, line {number}")
                repeated += [number] * (ngram in entries)
                entries[ngram] = max(weights, entries.get(ngram, weights))
    else:
        if found != declared:
            raise InputError(f"{path} is cut short: it has no line \\end\\")
    if {k: n for k, n in found.items() if n} != {k: n for k, n in declared.items() if n}:
        log.warning("%s declares %s n-grams of each order, but holds %s", path, declared, found)
    if repeated:
        listed = name_some(repeated)
        log.warning("%s, line %s: an n-gram is repeated; its likelier entry is used", path, listed)
    if not found.get(1):
        raise InputError(f"{path} holds no unigrams")
    if max(found) > MAX_ORDER:
        log.warning("%s has %d-grams; using it up to trigrams", path, max(found))

    entries.setdefault((START,), (IMPOSSIBLE, 0.0))
    entries.setdefault((END,), (0.0, 0.0))
    words = word_table(word for ngram in entries for word in ngram)
    ids = {word: index for index, word in enumerate(words)}
    keys = np.array([sum(ids[w] << BITS * i for i, w in enumerate(reversed(g))) for g in entries])
    rank = keys.argsort()
    model = NgramLM(words, keys[rank], *np.array(list(entries.values()))[rank].T.copy())
    return _with_every_history(model.up_to(MAX_ORDER))


def format_arpa(model: NgramLM) -> str:
    """The model as ARPA text."""
    orders, sizes = model.orders, range(1, model.order + 1)
    lines = ["\\data\\", *(f"ngram {n}={(orders == n).sum()}" for n in sizes)]
    for n in sizes:
        lines += ["", f"\\{n}-grams:"]
        for i in np.flatnonzero(orders == n):
            ids = (model.keys[i] >> BITS * k & MASK for k in reversed(range(n)))
            ngram = " ".join(model.words[x] for x in ids)
            backoff = f"\t{model.backoffs[i] / LOG_TEN:.7g}" if n < len(sizes) else ""
            lines.append(f"{model.log_probs[i] / LOG_TEN:.7g}\t{ngram}{backoff}")
    return "\n".join([*lines, "", "\\end\\", ""])


def _entry(line: str, order: int, where: str) -> tuple[tuple[str, ...], tuple[float, float]]:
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
    """Spelled as in a transcript. A word that is wholly invisible is still a word."""
    return field.lower() if field.lower() in (START, END) else normalize(field) or field


def _with_every_history(model: NgramLM) -> NgramLM:
    """Add the histories that pruning left out, at the probability that backing off gives them."""
    for _ in range(MAX_ORDER - 1):
        absent = np.setdiff1d(model.keys >> BITS, [0, *model.keys])
        rank = np.concatenate([model.keys, absent]).argsort()
        added = (absent, model.score(absent), np.zeros(len(absent)))
        columns = zip((model.keys, model.log_probs, model.backoffs), added, strict=True)
        model = NgramLM(model.words, *(np.concatenate(pair)[rank] for pair in columns))
    return model
