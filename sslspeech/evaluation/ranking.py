"""How good a ranked list is."""

from collections.abc import Collection, Sequence


def average_precision(ranked: Sequence[str], relevant: Collection[str]) -> float:
    """Equation 5 of Zhuang and others, in percent. A relevant item that is not listed counts 0."""
    places = [place for place, item in enumerate(dict.fromkeys(ranked), 1) if item in relevant]
    return 100 * sum(hits / place for hits, place in enumerate(places, 1)) / len(relevant)


def chance_precision(items: int, relevant: int) -> float:
    """The expected average precision of a random order, in percent."""
    others = (relevant - 1) / max(1, items - 1)
    return 100 * sum((1 + others * (place - 1)) / place for place in range(1, items + 1)) / items
