"""Writing Praat TextGrids."""

from collections.abc import Collection, Mapping, Sequence

from sslspeech.data.corpus import Segment

HEAD_KEYS = ("class", "name", "xmin", "xmax")
# What a tier's items are called, and their keys, by whether it is an interval tier.
ITEM_KEYS = {True: ("intervals", ("xmin", "xmax", "text")), False: ("points", ("number", "mark"))}

# The values of `HEAD_KEYS`, and of each item's keys.
TierTokens = tuple[list[str], list[list[str]]]


def format_textgrid(
    tiers: Mapping[str, Sequence[Segment]], duration: float, points: Collection[str] = ()
) -> str:
    """Return a TextGrid in the long text form. Gaps become blanks, and overlaps are trimmed.

    The tiers named in `points` hold only their segments' starts.
    """
    end = round(duration, 6)
    listed: list[TierTokens] = []
    for name, segments in tiers.items():
        if name in points:
            items = [[str(x.start), quoted(x.label or "")] for x in segments]
        else:
            items = [
                [str(x.start), str(x.end), quoted(x.label or "")] for x in _filled(segments, end)
            ]
        kind = "TextTier" if name in points else "IntervalTier"
        listed.append(([quoted(kind), quoted(name), "0", str(end)], items))
    return format_tokens("0", str(end), listed)


def format_tokens(start: str, end: str, tiers: Sequence[TierTokens]) -> str:
    """Return the long text form of numbers and strings that are already spelled as Praat's."""
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    lines += [f"xmin = {start}", f"xmax = {end}", "tiers? <exists>"]
    lines += [f"size = {len(tiers)}", "item []:"]
    for number, (head, items) in enumerate(tiers, 1):
        lines.append(f"    item [{number}]:")
        lines += [f"        {key} = {value}" for key, value in zip(HEAD_KEYS, head, strict=True)]
        kind, keys = ITEM_KEYS[head[0] == '"IntervalTier"']
        lines.append(f"        {kind}: size = {len(items)}")
        for index, item in enumerate(items, 1):
            lines.append(f"        {kind} [{index}]:")
            lines += [f"            {key} = {value}" for key, value in zip(keys, item, strict=True)]
    return "\n".join(lines) + "\n"


def quoted(text: str) -> str:
    """Return a string as Praat spells it."""
    return '"' + text.replace('"', '""') + '"'


def _filled(segments: Sequence[Segment], duration: float) -> list[Segment]:
    intervals = []
    reached = 0.0
    for segment in sorted(segments, key=lambda segment: segment.start):
        start = max(reached, round(segment.start, 6))
        end = min(duration, round(segment.end, 6))
        if start < end:
            if start > reached:
                intervals.append(Segment(reached, start, None))
            intervals.append(Segment(start, end, segment.label))
            reached = end
    if duration > reached:
        intervals.append(Segment(reached, duration, None))
    return intervals
