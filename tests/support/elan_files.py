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
