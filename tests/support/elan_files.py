"""ELAN files, written by pympi rather than by the code under test."""

import pympi


def write_elan(path, tiers, media=(), vocabularies=()):
    """Tiers map `name` or `parent>name` to (start, end, label); media are (name, offset in ms)."""
    document = pympi.Eaf()
    document.remove_tier("default")
    document.add_linguistic_type("under", "Symbolic_Association", timealignable=False)
    for name, origin in media:
        document.add_linked_file(name, f"./{name}", "audio/x-wav", str(origin))
    for key, segments in tiers.items():
        parent, _, name = key.rpartition(">")
        kind = "under" if parent else "default-lt"
        if name in vocabularies:
            document.linguistic_types[name] = {
                **document.linguistic_types[kind],
                "LINGUISTIC_TYPE_ID": name,
                "CONTROLLED_VOCABULARY_REF": name,
            }
            kind = name
        document.add_tier(name, kind, parent or None)
        for start, end, label in segments:
            if parent:
                document.add_ref_annotation(name, parent, round(500 * (start + end)), label)
            else:
                document.add_annotation(name, round(1000 * start), round(1000 * end), label)
    path.unlink(missing_ok=True)
    document.to_file(str(path))
    return path


def rewrite_elan(path, edit):
    """Put a file's tiers into a new document, as ELAN's import does, after `edit` has had them.

    `edit` changes a dict of each tier's sorted [start, end, label], in milliseconds.
    """
    source = pympi.Eaf(str(path))
    tiers = {
        name: sorted(map(list, source.get_annotation_data_for_tier(name)))
        for name in source.get_tier_names()
    }
    edit(tiers)
    in_seconds = {k: [(a / 1000, b / 1000, x) for a, b, x in own] for k, own in tiers.items()}
    media = [(link["MEDIA_URL"].rpartition("/")[2], 0) for link in source.media_descriptors]
    write_elan(path, in_seconds, media)


def split(tier, at, words=None):
    """As ELAN's Split Annotation: both halves get the text, or it is divided after some words."""
    start, end, label = tier[at]
    parts = label.split()
    texts = (label, label) if words is None else (" ".join(parts[:words]), " ".join(parts[words:]))
    middle = (start + end) // 2
    tier[at : at + 1] = [[start, middle, texts[0]], [middle, end, texts[1]]]


def merge(tier, at):
    """As ELAN's Merge with Next Annotation."""
    first, second = tier[at : at + 2]
    tier[at : at + 2] = [[first[0], second[1], f"{first[2]} {second[2]}"]]


def shift(tier, milliseconds):
    for segment in tier:
        segment[:2] = segment[0] + milliseconds, segment[1] + milliseconds
