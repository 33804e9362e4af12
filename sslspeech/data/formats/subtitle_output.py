"""Writing SubRip and WebVTT subtitles."""

import html
import textwrap
from collections.abc import Sequence

from sslspeech.data.corpus import Segment

LINE_LENGTH = 42


def format_subtitles(cues: Sequence[tuple[str, Segment]], webvtt: bool) -> str:
    """Return SubRip or WebVTT text, from each cue's speaker and segment.

    Speakers are named if there are several.
    """
    blocks = ["WEBVTT\n"] if webvtt else []
    has_several_speakers = len({speaker for speaker, _ in cues}) > 1
    for number, (speaker, cue) in enumerate(sorted(cues, key=lambda x: x[1].start), 1):
        lines = textwrap.wrap(cue.label or "", LINE_LENGTH, break_long_words=False)
        text = "\n".join(lines)
        if webvtt:
            voice = f"<v {html.escape(speaker, False)}>" if has_several_speakers else ""
            text = voice + html.escape(text, False)
        else:  # It has no escapes, and players hide what looks like markup.
            name = f"{speaker}: " if has_several_speakers else ""
            text = (name + text).translate(str.maketrans("<>{}", "[][]"))
        start, end = (_clock(x, "." if webvtt else ",") for x in (cue.start, cue.end))
        blocks.append(f"{number}\n{start} --> {end}\n{text}\n")
    return "\n".join(blocks)


def _clock(seconds: float, mark: str) -> str:
    minutes, milliseconds = divmod(round(1000 * seconds), 60_000)
    return f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}".replace(".", mark)
