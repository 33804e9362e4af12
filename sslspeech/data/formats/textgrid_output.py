"""Writing Praat TextGrids."""

from collections.abc import Collection, Mapping, Sequence

from sslspeech.data.corpus import Segment


def format_textgrid(
    tiers: Mapping[str, Sequence[Segment]], duration: float, points: Collection[str] = ()
) -> str:
    """The long text form. Gaps become blank intervals, and overlaps are trimmed.

    The tiers named in `points` hold only their segments' starts.
    """
    duration = round(duration, 6)
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', ""]
    lines += ["xmin = 0", f"xmax = {duration}", "tiers? <exists>"]
    lines += [f"size = {len(tiers)}", "item []:"]
    for number, (name, segments) in enumerate(tiers.items(), 1):
        kind = "TextTier" if name in points else "IntervalTier"
        lines += [f"    item [{number}]:", f'        class = "{kind}"']
        lines.append(f"        name = {_quoted(name)}")
        lines += ["        xmin = 0", f"        xmax = {duration}"]
        if name in points:
            lines.append(f"        points: size = {len(segments)}")
            for index, point in enumerate(segments, 1):
                lines += [f"        points [{index}]:", f"            number = {point.start}"]
                lines.append(f"            mark = {_quoted(point.label or '')}")
            continue
        intervals = _filled(segments, duration)
        lines.append(f"        intervals: size = {len(intervals)}")
        for index, interval in enumerate(intervals, 1):
            lines.append(f"        intervals [{index}]:")
            lines += [f"            xmin = {interval.start}", f"            xmax = {interval.end}"]
            lines.append(f"            text = {_quoted(interval.label or '')}")
    return "\n".join(lines) + "\n"


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'


def _filled(segments: Sequence[Segment], duration: float) -> list[Segment]:
    intervals, reached = [], 0.0
    for segment in sorted(segments, key=lambda segment: segment.start):
        start, end = max(reached, round(segment.start, 6)), min(duration, round(segment.end, 6))
        if start < end:
            intervals += [Segment(reached, start, None)] * (start > reached)
            intervals.append(Segment(start, end, segment.label))
            reached = end
    return intervals + [Segment(reached, duration, None)] * (duration > reached)
