"""A content's name: its host, path and query. And the signs that a log's names split or merge contents."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection, Iterator
from operator import attrgetter

from sbs_agent.feeds.records import Record, quoted
from sbs_agent.ids import MAX_ID_LENGTH

IgnoredQuery = Collection[str] | bool  # All of it, none, or the parameters so named.

_SAMPLE = 20_000
_WORTH_A_WARNING = 0.1  # Of the names, or of the requests.
_FEWEST_SIZES = 5
_LONG_VALUE = 20
_is_token = re.compile(
    r"(?i).*(token|sig|hmac|auth|session|expires|nonce).*|x-(amz|goog)-.*|utm_.*|hdnt[sl]|policy|key-pair-id"
    r"|exp|md5|hash|sid|cb|rand|[_e]|s[tepv]|[fg]b?clid"
).fullmatch
_host_of = attrgetter("host")


class Names:
    """Names the contents of one stream, block by block.

    A log of one host keeps its paths as they stand. Any further host is put before its paths, as `//host/a`,
    and so is every host if the first block has several.
    """

    def __init__(self, ignore_query: IgnoredQuery = False) -> None:
        self._ignored = ignore_query
        self._usual_host: str | None = None
        self._sample: list[Record] = []

    def apply(self, block: list[Record]) -> list[Record]:
        hosts = {host: _plain(host) for host in set(map(_host_of, block))}
        named = set(hosts.values()) - {""}
        if self._usual_host is None and named:
            self._usual_host = min(named) if len(named) == 1 else ""
        if self._ignored or named - {self._usual_host}:
            block = [self._renamed(record, hosts[record.host]) for record in block]
        self._sample += block[: _SAMPLE - len(self._sample)]
        return block

    def warnings(self) -> Iterator[str]:
        """What the first requests show."""
        sample = [(record.content, record) for record in self._sample if isinstance(record.content, str)]
        yield from _splits({name: record.size for name, record in sample})
        yield from _merges(sample)

    def _renamed(self, record: Record, host: str) -> Record:
        if not isinstance(name := record.content, str):
            return record
        if self._ignored:
            name = without(name, self._ignored)
        if host and host != self._usual_host and "://" not in name[:12]:
            name = f"//{host}/{name.removeprefix('/')}"[:MAX_ID_LENGTH]
        return record._replace(content=name)


def without(name: str, ignored: IgnoredQuery) -> str:
    path, mark, query = name.partition("?")
    if isinstance(ignored, bool) or not mark:
        return path if ignored and path else name
    kept = "&".join(pair for pair in query.split("&") if pair.partition("=")[0] not in ignored)
    return f"{path}?{kept}" if kept or not path else path


def _plain(host: str) -> str:
    return "" if host in ("-", "_") else host.lower().removesuffix(":443").removesuffix(":80").rstrip(".")


def _splits(sizes: dict[str, float | None]) -> Iterator[str]:
    pairs = (
        pair.partition("=") for name in sizes if "?" in name for pair in name.split("?", 1)[1].split("&")
    )
    tokens = Counter(key for key, _, value in pairs if _is_token(key) or len(value) >= _LONG_VALUE)
    merged = len({(without(name, tokens), size) for name, size in sizes.items()})
    if merged < (1 - _WORTH_A_WARNING) * len(sizes):
        keys = quoted(",".join(key for key, _ in tokens.most_common(8)))
        yield (
            f"{len(sizes):,} names may be only {merged:,} contents, split by a token in the query, "
            f"which hides their hits: give --ignore-query, or --ignore-parameter {keys}"
        )


def _merges(sample: list[tuple[str, Record]]) -> Iterator[str]:
    if stripped := next((name for name, _ in sample if name.endswith("?")), None):
        yield (
            f"the query is stripped from names such as {quoted(stripped)}, so different contents look alike "
            "and savings come out too high: in Squid, set `strip_query_terms off`"
        )
        return
    sizes: defaultdict[str, list[float]] = defaultdict(list)
    for name, record in sample:
        if record.size and not record.size_is_stated and "?" not in name:
            sizes[name].append(record.size)
    mixed = {
        name: len(seen) for name, seen in sizes.items() if len(set(seen)) >= max(_FEWEST_SIZES, len(seen) / 2)
    }
    if sum(mixed.values()) > _WORTH_A_WARNING * len(sample):
        yield (
            f"{quoted(max(mixed, key=mixed.__getitem__))} has another size at most requests: if a missing "
            "query merges different contents, savings come out too high"
        )
