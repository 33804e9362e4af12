"""The layouts of TIMIT, Festvox voices and Mboshi, which keep phones' times in their own ways."""

import re
from dataclasses import replace
from functools import lru_cache
from pathlib import Path

from sslspeech.data.corpora import timit
from sslspeech.data.corpus import CorpusOptions, Segment, Utterance
from sslspeech.data.formats import segments
from sslspeech.data.formats.file_index import FileIndex
from sslspeech.data.text import read_text

MBOSHI_TIMES = "forced_alignments_supervised_spkr/align-kit-old"


def read_known_layout(
    bare: Utterance, files: FileIndex, options: CorpusOptions
) -> list[Utterance] | None:
    """Read a recording of TIMIT, a Festvox voice or Mboshi, or return None for other layouts.

    The list holds the recording's utterance, or is empty if its corpus leaves it out.
    """
    audio, encoding = bare.audio, options.encoding
    if phn := files.take(audio, ".phn"):
        wrd, txt = files.take(audio, ".wrd"), files.take(audio, ".txt")
        shared = audio.stem.lower() in timit.SHARED_SENTENCES and timit.speaker_of(audio)
        if shared and not (options.shared_sentences or audio.parent == files.root):
            return []
        return [_timit(bare, phn, wrd, txt, options)]
    voice = audio.parent.parent
    if audio.parent.name == "wav" and (lab := files.take(voice / "lab" / audio.name, ".lab")):
        phones = segments.parse_festival_lab(lab, read_text(lab, encoding))
        text = None
        if prompts := files.take(voice / "etc" / "txt.done.data", ".data"):
            text = _prompts(prompts, prompts.stat().st_mtime_ns, encoding).get(audio.stem)
        text = text or " ".join(phone.label or "" for phone in phones if phone.label != "pau")
        return [replace(bare, speaker=voice.name, phones=phones, text=text)]
    if cleaned := files.take(audio, ".mb.cleaned"):
        subset = "test" if audio.parent.name == "dev" else bare.subset
        speaker = audio.stem.partition("_")[0]
        text = read_text(cleaned, encoding).strip() or None
        timed = voice.parent / MBOSHI_TIMES / audio.parent.name / f"{audio.stem}.txt"
        files.used.add(timed)
        phones = segments.read_timed_phones(timed, encoding) if timed.is_file() else ()
        return [replace(bare, speaker=speaker, subset=subset, text=text, phones=phones)]
    return None


@lru_cache(maxsize=1)
def _prompts(path: Path, modified: int, encoding: str | None) -> dict[str, str]:
    """Read Festvox's lines of `( id "text" )`, without the `+` that marks stress."""
    return dict(re.findall(r'\(\s*(\S+)\s+"(.*)"\s*\)', read_text(path, encoding).replace("+", "")))


def _timit(
    bare: Utterance, phn: Path, wrd: Path | None, txt: Path | None, options: CorpusOptions
) -> Utterance:
    phones = tuple(
        Segment(s.start, s.end, folded)
        for s in segments.read_phn(phn, options.encoding)
        if (folded := timit.fold_phone(s.label or "", options.phone_set))
    )
    words = segments.read_phn(wrd, options.encoding) if wrd else ()
    text = " ".join(word.label or "" for word in words)
    if txt and not words:
        text = re.sub(r"^\s*\d+\s+\d+\s", "", read_text(txt, options.encoding)).strip()
    utterance = replace(bare, phones=phones, words=words, text=text or None)
    if code := timit.speaker_of(bare.audio):
        return replace(utterance, speaker=code, gender=code[0], subset=timit.subset_of(bare.audio))
    return utterance
