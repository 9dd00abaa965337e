"""Announces objects to every cell of a fleet, and follows each cell's progress."""

import asyncio
import secrets
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import msgspec
from msgspec.structs import replace

from sbs_agent import InputError
from sbs_agent.fleet.file import PURGE_TOKEN, Fleet, Site
from sbs_cell.announce.cells import Cells
from sbs_cell.announce.manifests import Expansion
from sbs_cell.announce.renditions import Choice
from sbs_cell.http.targets import host_of
from sbs_cell.prefetch.messages import MAX_ANNOUNCED, MAX_OBJECTS, Notice, Wanted
from sbs_cell.source import CellLostError, FetchError

# A cache tells variants apart by the exact Accept-Encoding. Manifests are small and often compressed, so they
# are held for what the usual browsers and players send.
USUAL_CODINGS = ("gzip, deflate, br, zstd", "gzip, deflate, br", "gzip, deflate", "gzip", "identity")
CHECK_SECONDS = 5.0  # Without --wait, the cells get this long to find the URLs that are bad.
RESTART_SECONDS = 30.0  # With --wait, a cell that took the announcement may be away for this long.
LEAST_POLL_SECONDS, MOST_POLL_SECONDS = 0.05, 2.0


@dataclass(frozen=True)
class Job:
    """What the operator has asked for."""

    urls: list[str]
    choice: Choice
    codings: list[str]
    start: float | None
    until: float | None
    wait: bool


class Failure(msgspec.Struct):
    """Why a URL failed, and in which cells. It has no cells if it could not be announced at all."""

    url: str
    reason: str
    cells: list[str] = []


class Outcome(msgspec.Struct):
    """The result, in objects. `held` and `unchecked` count among those that have not failed.

    `cells` are those that took the announcement, and `failed_cells` says why the others did not.
    """

    announced: int
    held: int
    unchecked: int
    cells: list[str]
    failed: list[Failure]
    failed_cells: dict[str, str]

    def lines(self) -> Iterator[str]:
        yield f"Objects announced: {self.announced:,}. Cells: {len(self.cells):,}. Held: {self.held:,}."
        if self.unchecked:
            yield f"Not yet checked at the origin: {self.unchecked:,}. Use --wait to see every failure."
        for failure in self.failed:
            where = f" in {', '.join(failure.cells)}" if 0 < len(failure.cells) < len(self.cells) else ""
            yield f"Failed{where}: {failure.url}: {failure.reason}"
        for name, reason in self.failed_cells.items():
            yield f"Failed in the cell {name}: {reason}"


class _Follower:
    """Follows one cell. `pending` is what it has neither fetched nor given up."""

    def __init__(self, site: Site, objects: list[Wanted]) -> None:
        self.site = site
        self.pending = objects
        self.unchecked: list[Wanted] = []
        self.failed: dict[Wanted, str] = {}
        self.error: FetchError | None = None

    async def run(self, cells: Cells, notice: Notice, wait: bool, moved: Callable[[], None]) -> None:
        try:
            await self._exchange(cells, notice)
            began = heard = time.monotonic()
            while self.pending if wait else self.unchecked and time.monotonic() < began + CHECK_SECONDS:
                moved()
                await asyncio.sleep(
                    min(max((time.monotonic() - began) / 10, LEAST_POLL_SECONDS), MOST_POLL_SECONDS)
                )
                try:
                    await self._exchange(cells, replace(notice, ask_only=True))
                    heard = time.monotonic()
                except CellLostError:
                    if time.monotonic() > heard + RESTART_SECONDS:
                        raise
        except FetchError as error:
            self.error = error

    async def _exchange(self, cells: Cells, notice: Notice) -> None:
        pending = []
        unchecked = []
        for first in range(0, len(self.pending), MAX_OBJECTS):
            batch = self.pending[first : first + MAX_OBJECTS]
            answers = await cells.send(self.site, replace(notice, objects=batch))
            for wanted, progress in zip(batch, answers, strict=True):
                if progress.state in ("failed", "unknown"):
                    self.failed[wanted] = progress.reason or "the announcement ended before it was fetched"
                elif progress.state != "held":
                    pending.append(wanted)
                    unchecked += [wanted] * (progress.state == "unchecked")
        self.pending, self.unchecked = pending, unchecked


async def announce(fleet: Fleet, trusted: Path | None, job: Job, show: Callable[[int, int], None]) -> Outcome:
    """Run the command. `show` is called with how many of all the cells' objects are done, and their total."""
    cells = Cells(fleet, trusted)
    try:
        hosts = dict.fromkeys(map(host_of, job.urls))
        expansions = {host: Expansion(cells, job.choice, host) for host in hosts}
        for url in job.urls:
            await expansions[host_of(url)].add(url)
        objects = [
            Wanted(target, coding, host)
            for host, expansion in expansions.items()
            for target, is_manifest in expansion.targets.items()
            for coding in dict.fromkeys([None, *job.codings, *USUAL_CODINGS * is_manifest])
        ]
        count = sum(len(expansion.targets) for expansion in expansions.values())
        if len(objects) > MAX_ANNOUNCED:
            raise InputError(f"these URLs have more than {MAX_ANNOUNCED:,} variants: announce fewer at once")
        followers = [_Follower(site, objects) for site in fleet.sites]
        total = len(objects) * len(followers)

        def moved() -> None:
            left = sum(len(follower.pending) for follower in followers if not follower.error)
            show(int((1 - left / total) * count), count)

        notice = Notice([], job.start, job.until, secrets.token_hex(8))
        await asyncio.gather(*(follower.run(cells, notice, job.wait, moved) for follower in followers))
    finally:
        await cells.close()
    statuses = {follower.error.status if follower.error else 200 for follower in followers}
    if 401 in statuses and 200 not in statuses:
        raise InputError(f"{fleet.path.with_name(PURGE_TOKEN)}: that is not the purge token")
    return _outcome(expansions, followers)


def _outcome(expansions: dict[str | None, Expansion], followers: list[_Follower]) -> Outcome:
    has_several = len(expansions.keys() - {None}) > 1

    def shown(path: str, host: str | None) -> str:
        return f"//{host}{path}" if has_several and host and path.startswith("/") else path

    working = [follower for follower in followers if not follower.error]
    announced = {shown(path, host) for host, found in expansions.items() for path in found.targets}
    failures: dict[tuple[str, str], dict[str, None]] = {
        (shown(path, host), reason): {}
        for host, found in expansions.items()
        for path, reason in found.failed.items()
    }
    for follower in followers:
        for wanted, reason in follower.failed.items():
            failures.setdefault((shown(wanted.path, wanted.host), reason), {})[follower.site.name] = None
    sound = announced - {url for url, _ in failures} if working else set()
    return Outcome(
        announced=len(announced) * bool(working),
        held=len(sound - {shown(w.path, w.host) for follower in working for w in follower.pending}),
        unchecked=len(sound & {shown(w.path, w.host) for follower in working for w in follower.unchecked}),
        cells=[follower.site.name for follower in working],
        failed=[Failure(url, reason, list(names)) for (url, reason), names in failures.items()],
        failed_cells={follower.site.name: str(follower.error) for follower in followers if follower.error},
    )
