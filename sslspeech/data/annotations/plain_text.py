"""A transcript that is typed as plain text, and has no times."""

from sslspeech.data.annotations.speaker_labels import find_speakers, split_speaker, unkept_speakers
from sslspeech.data.annotations.tiers import Annotation


def parse_plain_text(text: str) -> Annotation:
    """Return the text without the speakers' names that start its lines."""
    lines = text.strip().split("\n")
    written = [line for line in lines if line.strip()]
    speakers = find_speakers(written) if len(written) > 1 else set()
    turns = [split_speaker(line, speakers) for line in lines]
    names = [name for name, _ in turns if name]
    spoken = "\n".join(line for _, line in turns).strip()
    return Annotation([], omissions=unkept_speakers(names), text=spoken)
