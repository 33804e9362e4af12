"""Join utterances into one long recording, spoil its transcript, and score how it is aligned.

python scripts/imperfect_transcripts.py make CORPUS OUT [--minutes 60] [--share 0.05]
sslspeech align MODEL OUT/corpus OUT/aligned
python scripts/imperfect_transcripts.py score OUT
"""

import argparse
import json
from itertools import cycle
from pathlib import Path

import numpy as np
import soundfile

from sslspeech.data.annotations.files import read_tiers
from sslspeech.data.audio import read_audio
from sslspeech.data.readers import read_speech

RATE = 16000
TOLERANCE = 0.1  # Seconds by which a word may stick out of its utterance.


def make(arguments: argparse.Namespace) -> None:
    """Write the recording and its transcript, and the true span of each line."""
    random = np.random.default_rng(arguments.seed)
    utterances = [u for u in read_speech(arguments.corpus).utterances if u.text]
    utterances = [u for u in utterances if u.subset != "test"][arguments.first :]
    texts = [" ".join((u.text or "").split()) for u in utterances]
    (folder := arguments.out / "corpus").mkdir(parents=True, exist_ok=True)
    lines, omitted, now = list[tuple[str, list[float] | None]](), [], 0.0
    with soundfile.SoundFile(folder / "long.flac", "w", RATE, 1) as sound:
        for utterance, text in cycle(zip(utterances, texts, strict=True)):
            samples = read_audio(utterance.audio, RATE, None, utterance.start, utterance.end)
            sound.write(samples.numpy().clip(-1, 1))
            span = [now, now := now + len(samples) / RATE]
            if random.random() < arguments.share:
                lines.append((texts[random.integers(len(texts))], None))
            if random.random() < arguments.share:
                omitted.append(span)
            else:
                lines.append((text, span))
            if now >= 60 * arguments.minutes:
                break
    between = " " if arguments.one_line else "\n"
    (folder / "long.txt").write_text(between.join(text for text, _ in lines), "utf-8")
    (arguments.out / "truth.json").write_text(json.dumps({"lines": lines, "omitted": omitted}))


def score(arguments: argparse.Namespace) -> None:
    """Count the words that lie in their own utterance, and the mismatches that are marked."""
    truth = json.loads((arguments.out / "truth.json").read_text())
    tiers = {x.name: x.segments for x in read_tiers(arguments.out / "aligned" / "long.TextGrid")}
    words, marks = ([x for x in tiers.get(name, ()) if x.label] for name in ("words", "mismatches"))
    starts, ends = np.array([(x.start, x.end) for x in words]).T

    inside = spoken = unspoken = 0
    for text, span in truth["lines"]:
        if span is None:
            unspoken += len(text.split())
            continue
        within = (starts >= span[0] - TOLERANCE) & (ends <= span[1] + TOLERANCE)
        inside += _in_common(text.split(), [words[i].label or "" for i in np.flatnonzero(within)])
        spoken += len(text.split())
    marked = sum(
        any(min(x.end, end) - max(x.start, start) > TOLERANCE for x in marks)
        for start, end in truth["omitted"]
    )
    print(f"in their own utterance: {inside} of {spoken} words, {100 * inside / spoken:.2f}%")
    print(f"placed anywhere else: {len(words) - inside} words; {unspoken} are not spoken")
    print(f"marked: {marked} of {len(truth['omitted'])} omitted sentences; {len(marks)} marks")


def _in_common(first: list[str], second: list[str]) -> int:
    """The length of their longest common subsequence."""
    row = [0] * (len(second) + 1)
    for word in first:
        above, row = row, [0]
        for index, other in enumerate(second):
            row.append(max(row[-1], above[index + 1], above[index] + (word == other)))
    return row[-1]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    steps = parser.add_subparsers(required=True)
    making, scoring = steps.add_parser("make"), steps.add_parser("score")
    making.add_argument("corpus", type=Path)
    making.add_argument("--minutes", type=float, default=60)
    making.add_argument("--share", type=float, default=0.05, help="to leave out, and to add")
    making.add_argument("--first", type=int, default=0, help="the utterance to start from")
    making.add_argument("--one-line", action="store_true", help="mark no sentence's end")
    making.add_argument("--seed", type=int, default=0)
    for step, function in ((making, make), (scoring, score)):
        step.add_argument("out", type=Path)
        step.set_defaults(run=function)
    parsed = parser.parse_args()
    parsed.run(parsed)
