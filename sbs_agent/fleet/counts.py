"""Adding the cells' counts up into the fleet's. No I/O: the hub and the emulator both run it."""

from collections import Counter
from collections.abc import Iterable

from sbs_agent.control.observations import MAX_AMOUNT, Counts
from sbs_agent.ids import ContentId

DEFAULT_LIMIT = 1000


def merged(parts: Iterable[Counts], limit: int = DEFAULT_LIMIT) -> Counts:
    """The `limit` contents that were requested most, and the total of all."""
    counts: Counter[ContentId] = Counter()
    sizes: dict[ContentId, float | None] = {}
    paths: dict[ContentId, str] = {}
    codings: dict[ContentId, str] = {}
    total = 0.0
    for part in parts:
        for content, count in zip(part.ids, part.counts, strict=True):
            counts[content] += count  # type: ignore[assignment]  # A Counter takes floats too.
        sizes.update(zip(part.ids, part.sizes or (), strict=False))
        for known, given in ((paths, part.paths), (codings, part.codings)):
            known.update(
                (content, text)
                for content, text in zip(part.ids, given or (), strict=False)
                if text is not None
            )
        total += max(part.total or 0.0, sum(part.counts))
    top = counts.most_common(limit)
    return Counts(
        [content for content, _ in top],
        [min(count, MAX_AMOUNT) for _, count in top],
        [sizes.get(content) for content, _ in top] if sizes else None,
        min(total, MAX_AMOUNT),
        [paths.get(content) for content, _ in top] if paths else None,
        [codings.get(content) for content, _ in top] if codings else None,
    )
