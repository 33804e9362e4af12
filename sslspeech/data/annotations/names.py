"""What a tier's name says of its contents and its speaker. Only whole words count."""

import re
from enum import IntEnum
from typing import NamedTuple

from sslspeech.data.annotations.tiers import Tier


class Hint(IntEnum):
    """What a name suggests. Of two tiers that annotate the same speech, the lower is its text."""

    TEXT = 0
    NONE = 1
    WORDS = 2
    PHONES = 3
    AMBIGUOUS = 4  # A field's marker or kind, which could also be a speaker's name.
    GLOSS = 5  # Or anything else that annotates speech, and so lies only where speech does.
    REMARKS = 6


_WORDS_OF = {
    Hint.TEXT: """text texts txt tx texte texto transcript transcripts transcription transcriptions
        transcripción transcrição transkript transkription trs trn utterance utterances utt
        sentence sentences phrase phrases orth ortho orthography orthographic speech ipu ipus
        текст транскрипция 文本 转写""",
    Hint.WORDS: """word words wd wrd ort token tokens mot mots palabras palavras wort wörter
        слова 词""",
    Hint.PHONES: """phone phones phon phn phoneme phonemes phonemic phonetic phonetics phono phonème
        phonèmes segment segments segmentation mau ipa""",
    Hint.AMBIGUOUS: """ge gn gl mb ps pos msa cf hn nt lit literal free tone tones type ref
        reference id note comment meaning original topic language lang kan sampa pron pronunciation
        canonical""",
    Hint.GLOSS: """translation translations transl translated traduction traducción tradução
        übersetzung перевод 翻译 ft fte ftn gloss glosses gls glose gloses glosa morph morphs
        morpheme morphemes syllable syllables syll segnum punct""",
    Hint.REMARKS: """title interlinear notes comments remarks confidence mismatch mismatches
        unaligned transcribe gesture gestures gaze noise noises events""",
}
HINTS = {word: hint for hint, words in _WORDS_OF.items() for word in words.split()}
REMARKS_ALONE = {"note", "nt", "comment", "topic", "ref", "tones", "type", "language", "lang"}
SPEAKER_WORD = re.compile(
    r"speakers?|spk|spkr|participants?|talkers?|who|locuteurs?|hablantes?|falantes?|sprecher|говорящий"
)
WORD = re.compile(r"[A-Z]+(?![^\W\d_A-Z])|[^\W\d_][^\W\d_A-Z]*")
# How FLEx, Toolbox and the Montreal Forced Aligner join a speaker and a kind of tier.
CONVENTIONS = (
    re.compile(r"(?P<speaker>.+?)_(?P<kind>(?:phrase|word|morph)-[a-z]+)(?:-.*)?"),
    re.compile(r"(?P<speaker>.+?)_(?P<kind>[A-Za-z]+-(?:txt|gls|lit|note))-.+"),
    re.compile(r"(?P<kind>[^@]+)@(?P<speaker>.+)"),
    re.compile(r"(?P<speaker>.+) - (?P<kind>.+)"),
)
SPEAKER_CODE = re.compile(r"(?i:speaker|spk|sp|participant|channel|ch)[ _-]?\w{1,3}|[A-Z]\d*")


class TierName(NamedTuple):
    """A tier name's hint, and the rest of it, which is `certain` if it can only be a speaker."""

    hint: Hint
    speaker: str
    certain: bool


def parse_name(tier: Tier) -> TierName:
    """Return a tier's hint and speaker, from its name and from what its format says besides."""
    if tier.name == tier.speaker:
        return TierName(Hint.TEXT, tier.name, True)
    hint, speaker, certain = _parse(tier.name)
    if hint == Hint.NONE and tier.kind:
        hint = max(Hint.NONE, _parse(tier.kind).hint)
    if "-fonipa" in tier.name:  # The language tag of a phonetic script.
        hint = max(hint, Hint.AMBIGUOUS)
    if tier.name.startswith("%"):  # CHAT's dependent lines.
        hint = Hint.REMARKS
    return TierName(hint, tier.speaker or speaker, certain or bool(tier.speaker))


def mentions_speakers(name: str) -> bool:
    """Return whether a name is like `Speaker` or `Speaker ID`, and not like `Speaker 2`."""
    words = [word.lower() for word in WORD.findall(name)]
    is_one_speaker = SPEAKER_CODE.fullmatch(name) and not {"id", "ids"} & set(words)
    is_alone = bool(SPEAKER_WORD.fullmatch(name.lower()))
    return is_alone or (any(map(SPEAKER_WORD.fullmatch, words)) and not is_one_speaker)


def _parse(name: str) -> TierName:
    for match in filter(None, (convention.fullmatch(name) for convention in CONVENTIONS)):
        hint, rest = _hint(match["kind"])
        if hint != Hint.NONE and _hint(match["speaker"])[0] < Hint.GLOSS:
            return TierName(hint, match["speaker"], True)
    hint, rest = _hint(name)
    return TierName(hint, rest, bool(SPEAKER_CODE.fullmatch(rest)))


def _hint(name: str) -> tuple[Hint, str]:
    """Return the name's hint that least suggests a transcript, and the name without hint words."""
    words = [word.lower() for word in WORD.findall(name)]
    hint = max((HINTS[word] for word in words if word in HINTS), default=Hint.NONE)
    if len(words) == 1 and words[0] in REMARKS_ALONE:
        hint = Hint.REMARKS
    rest = WORD.sub(lambda word: "" if word[0].lower() in HINTS else word[0], name)
    return hint, name if hint == Hint.NONE else " ".join(rest.strip(" -_.:@()[]").split())
