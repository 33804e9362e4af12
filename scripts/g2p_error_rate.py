"""Score the G2P on a tenth of a lexicon's words, after training it on the others.

python scripts/g2p_error_rate.py LEXICON [--fold 0] [--words N]
"""

import argparse
import time
from pathlib import Path

import numpy as np

from sslspeech.data.lexicon import read_lexicon
from sslspeech.evaluation.error_rates import count_mistakes
from sslspeech.g2p.model import G2P

FOLDS = 10

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("lexicon", type=Path)
    parser.add_argument("--fold", type=int, default=0, choices=range(FOLDS))
    parser.add_argument("--words", type=int, help="train on only so many")
    arguments = parser.parse_args()

    entries = read_lexicon(arguments.lexicon).entries
    words = np.random.default_rng(0).permutation(sorted(entries)).tolist()
    tested = words[arguments.fold :: FOLDS]
    trained = [x for i, x in enumerate(words) if i % FOLDS != arguments.fold][: arguments.words]
    started = time.process_time()
    guesses = G2P((word, x.phones) for word in trained for x in entries[word])(tested)
    seconds = time.process_time() - started

    # A guess is scored against the nearest of its word's pronunciations.
    nearest = (
        min((count_mistakes(x.phones, guesses.get(word, ())), len(x.phones)) for x in entries[word])
        for word in tested
    )
    mistakes, lengths = np.array(list(nearest)).T
    print(f"{len(trained):,} words trained on and {len(tested):,} tested, in {seconds:.1f} s")
    print(f"phone errors: {100 * mistakes.sum() / lengths.sum():.2f}%")
    print(f"words with an error: {100 * (mistakes > 0).mean():.1f}%")
