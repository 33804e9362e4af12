"""A CMU Sphinx training folder, such as AN4: `etc/` with lists and transcripts, and `wav/`."""

import re
from dataclasses import replace
from pathlib import Path

from sslspeech.data.audio import is_audio
from sslspeech.data.corpus import Corpus, CorpusOptions, Utterance
from sslspeech.data.formats.paths import walk
from sslspeech.data.formats.unused_files import name_unused
from sslspeech.data.text import read_text


def is_sphinx(path: Path) -> bool:
    """Return whether `path` is a CMU Sphinx training folder."""
    return any(path.glob("etc/*_train.transcription"))


def read_sphinx(path: Path, options: CorpusOptions) -> Corpus:
    """Read lines of `<s> WORDS </s> (id)`, and find each id's audio by its stem."""
    lexicon = min(path.glob("etc/*.dic"), default=None)
    lm = min(path.glob("etc/*.lm"), default=None)
    corpus = Corpus(path, lexicon=lexicon, lm=lm, encoding=options.encoding)
    recordings = {file.stem: file for file in walk(path / "wav") if is_audio(file)}
    for subset in ("train", "test"):
        for listing in sorted(path.glob(f"etc/*_{subset}.transcription")):
            for number, line in enumerate(read_text(listing, options.encoding).split("\n"), 1):
                match = re.fullmatch(r"(.*)\(([^()]+)\)\s*", line)
                audio = match and recordings.get(Path(match[2]).name)
                if match and audio:
                    speaker = audio.parent.name
                    text = re.sub(r"</?s>|\(\d+\)", "", match[1])
                    gender = speaker[0] if listing.name.startswith("an4") else None
                    bare = Utterance(audio.stem, audio, speaker, gender, subset)
                    corpus.utterances.append(
                        replace(bare, text=text.strip() or None, channel=options.channel)
                    )
                elif line.strip():
                    problem = f"no audio for {match[2]}" if match else "expected `WORDS (id)`"
                    corpus.skip(match[2] if match else line, f"{listing}, line {number}: {problem}")
    name_unused(sorted(set(recordings.values()) - {u.audio for u in corpus.utterances}), corpus)
    return corpus
