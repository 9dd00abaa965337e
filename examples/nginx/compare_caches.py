"""Sends the same downloads through nginx's own eviction and through the agent's cell, and checks both."""

import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from statistics import mean

from adapter import Adapter, Room, answering, cache_files, disk_used, read_cache, request

from sbs_agent import Client

HERE = Path(__file__).resolve().parent
SLICE, MAX_SIZE = 32 * 2**10, 6 * 2**20  # As in cell.conf and nginx.conf.
FILES, ROUNDS, DOWNLOADS_PER_ROUND, ZIPF = 400, 60, 30, 0.8
IDLE_ROUNDS = 5  # In the last rounds prefetching is priced at 0. Its bytes still count against the agent.
AGENT, CACHE = "ipc://agent.sock", Path("cache")
PREFETCH, ROOM, USERS = Path("prefetch.sock"), Path("room.sock"), Path("users.sock")

Rounds = list[list[str]]
Process = subprocess.Popen[bytes]


class CheckError(Exception):
    pass


def check(holds: bool, claim: str) -> None:
    if not holds:
        raise CheckError(claim)


def wait_until(holds: Callable[[], bool], claim: str) -> None:
    deadline = time.monotonic() + 30
    while not holds():
        check(time.monotonic() < deadline, claim)
        time.sleep(0.01)


@contextmanager
def running(name: str, *command: object) -> Iterator[Process]:
    """A child process, whose output is shown if the run fails."""
    log = Path(f"{name}.out")
    with log.open("wb") as output:
        process = subprocess.Popen(list(map(str, command)), stdout=output, stderr=output)
    try:
        yield process
    except Exception:
        for line in log.read_text().splitlines()[-10:]:
            print(f"[{name}] {line}", file=sys.stderr)
        raise
    finally:
        process.terminate()
        process.wait()


def make_workload() -> Rounds:
    """Files of 8 to 256 KiB with Zipf popularity, whose ranks are dealt again halfway."""
    rng = random.Random(0)
    Path("files").mkdir()
    targets = [f"/{number}.bin" for number in range(FILES)]
    for target in targets:
        original(target).write_bytes(rng.randbytes(rng.randint(8 * 2**10, 256 * 2**10)))
    weights = [rank**-ZIPF for rank in range(1, FILES + 1)]
    rounds = []
    for number in range(ROUNDS):
        if number == ROUNDS // 2:
            rng.shuffle(targets)
        rounds.append(rng.choices(targets, weights, k=DOWNLOADS_PER_ROUND))
    return rounds


def original(target: str) -> Path:
    return Path("files" + target)


def download(server: Path, targets: list[str]) -> None:
    for target in targets:
        status, _, body = request(server, "GET", target)
        check(status == 200 and body == original(target).read_bytes(), f"{target} arrives intact")


def take_origin_bytes() -> int:
    """Body bytes that the origin has sent since the last call."""
    sent = sum(map(int, Path("origin.log").read_text().split()))
    os.truncate("origin.log", 0)
    return sent


def run_own_eviction(nginx: Process, rounds: Rounds) -> tuple[int, int]:
    """The mean and the peak of the disk that nginx really used, once it was full."""
    lru, samples = Path("lru"), []
    for targets in rounds:
        download(Path("lru.sock"), targets)
        if (used := disk_used(lru)) >= MAX_SIZE:
            # The cache manager sleeps for up to 10 s, but a reload starts one that evicts at once.
            nginx.send_signal(signal.SIGHUP)
            wait_until(lambda: disk_used(lru) < MAX_SIZE, "nginx evicts down to max_size")
            samples += [used, disk_used(lru)]
    return round(mean(samples)), max(samples)


def stored_slices() -> dict[tuple[str, int], int]:
    contents = read_cache(CACHE, SLICE).items()
    return {(target, start): content.length(start) for target, content in contents for start in content.files}


def download_round(targets: list[str]) -> int:
    """Bytes missed. A file's first download finds the disk as it was, and the others as the first left it."""
    before = stored_slices()
    download(USERS, targets)
    times = Counter(targets)
    hit = sum(length for (target, _), length in before.items() if target in times)
    hit += sum(length * max(times[target] - 1, 0) for (target, _), length in stored_slices().items())
    missed = take_origin_bytes()
    check(missed == total_size([targets]) - hit, "the origin sends exactly what the adapter finds absent")
    return missed


def decide(adapter: Adapter, number: int) -> int:
    """Bytes prefetched."""
    before = stored_slices()
    adapter.step(now=number, dt=1, prefetch_price=0 if number >= ROUNDS - IDLE_ROUNDS else None)
    added = sum(length for key, length in stored_slices().items() if key not in before)
    check(take_origin_bytes() == added, "every prefetched byte is stored")
    return added


def run_agent(agent: Client, rounds: Rounds, capacity: int) -> tuple[int, int, list[int]]:
    """Bytes at the origin for misses and for prefetches, and the disk before and after each decision."""
    room = Room(CACHE, capacity, SLICE)
    adapter = Adapter(agent, room, PREFETCH)
    missed = prefetched = downloads = 0
    samples = []

    def heard() -> int:
        return int(agent.status()["counters"]["requests"])

    def has_caught_up() -> bool:
        return heard() >= downloads

    with answering(room, ROOM):
        for number, targets in enumerate(rounds):
            missed += download_round(targets)
            downloads += len(targets)
            wait_until(has_caught_up, "the access log reaches the agent")
            check(heard() == downloads, "prefetches do not count as demand")
            used = disk_used(CACHE)
            prefetched += decide(adapter, number)
            samples += [used, disk_used(CACHE)]
            check(max(samples) <= capacity, "the disk stays within capacity")
    check(samples[0] > 0, "misses are stored")
    check(prefetched > 0, "the agent prefetches")
    return missed, prefetched, samples


def make_room() -> int:
    """Remove every other slice, so that misses could be stored. Returns the disk still used."""
    for file in sorted(cache_files(CACHE))[::2]:
        file.unlink()
    return disk_used(CACHE)


def serve_without(dead: str, targets: list[str]) -> None:
    take_origin_bytes()
    download(USERS, targets)
    check(take_origin_bytes() < total_size([targets]), f"the cache serves without the {dead}")
    for target in targets:
        _, _, part = request(USERS, "GET", target, ["Range: bytes=5000-70000"])
        check(part == original(target).read_bytes()[5000:70001], f"a range of {target} arrives intact")


def kill_agent_then_adapter(process: Process, agent: Client, rounds: Rounds, capacity: int) -> None:
    """Run the adapter as a service, and kill each while the disk has room."""
    flags = ["--cache", CACHE, "--server", PREFETCH, "--listen", ROOM, "--connect", AGENT]
    flags += ["--capacity", capacity, "--slice-size", SLICE, "--interval", 0.2]
    ticks = agent.status()["counters"]["ticks"]
    used = make_room()
    with running("adapter", sys.executable, HERE / "adapter.py", *flags) as adapter:
        wait_until(lambda: agent.status()["counters"]["ticks"] > ticks, "the adapter asks for a decision")
        process.kill()
        wait_until(lambda: "no answer" in Path("adapter.out").read_text(), "the adapter misses the agent")
        with ThreadPoolExecutor(8) as users:
            list(users.map(download, [USERS] * 8, rounds[:8]))
        serve_without("agent", rounds[-1])
        check(used < disk_used(CACHE) <= capacity, "misses are stored within capacity without the agent")
        check(adapter.poll() is None, "the adapter outlives the agent")
        used = make_room()
        adapter.kill()
    serve_without("adapter", rounds[-1])
    check(disk_used(CACHE) == used, "nothing is stored without the adapter")


def total_size(rounds: Rounds) -> int:
    return sum(original(target).stat().st_size for targets in rounds for target in targets)


def megabytes(amount: int) -> str:
    return f"{amount / 1e6:.1f} MB"


def compare(stack: ExitStack) -> str:
    for name in ("nginx.conf", "cell.conf"):
        shutil.copy(HERE / name, name)
    # Root's workers would otherwise run as nobody, who cannot enter this folder.
    user = ["-g", "user root;"] if os.geteuid() == 0 else []
    nginx = stack.enter_context(
        running("nginx", "nginx", "-p", ".", "-c", "nginx.conf", "-e", "stderr", *user)
    )
    Path("one-cell.toml").write_text("coverage = [1]\n")
    solve = ["sbs-precompute", "solve", "one-cell.toml", "--output", "tables.npz"]
    subprocess.run(solve, check=True, stdout=subprocess.DEVNULL)
    rounds = make_workload()
    wait_until(Path("nginx.pid").exists, "nginx starts")
    serve = ["sbs-agent", "run", "--tables", "tables.npz", "--keeps-misses", "--bind", AGENT]
    process = stack.enter_context(running("agent", *serve))
    stack.enter_context(running("feed", "sbs-agent", "feed", "access.log", "--follow", "--connect", AGENT))
    agent = stack.enter_context(Client(AGENT, timeout=10))

    print(f"{ROUNDS * DOWNLOADS_PER_ROUND:,} downloads, {megabytes(total_size(rounds))} in all")
    capacity, peak = run_own_eviction(nginx, rounds)
    own = take_origin_bytes()
    print(
        f"own eviction: {megabytes(own)} from the origin; with max_size {megabytes(MAX_SIZE)}, "
        f"disk {megabytes(capacity)} on average and {megabytes(peak)} at most"
    )
    missed, prefetched, disk = run_agent(agent, rounds, capacity)
    print(
        f"agent: {megabytes(missed)} missed and {megabytes(prefetched)} prefetched; "
        f"with capacity {megabytes(capacity)}, disk {megabytes(round(mean(disk)))} on average "
        f"and {megabytes(max(disk))} at most"
    )
    kill_agent_then_adapter(process, agent, rounds, capacity)
    return (
        f"nginx: the origin sent {megabytes(missed + prefetched)} with the agent and {megabytes(own)} with "
        f"nginx's own eviction ({(missed + prefetched) / own - 1:+.1%}) on {megabytes(capacity)} of disk; "
        "all checks passed"
    )


def main() -> None:
    for number in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP):
        signal.signal(number, lambda number, _: sys.exit(128 + number))
    # Relative paths keep the sockets' names short, wherever the folder is.
    try:
        with tempfile.TemporaryDirectory(prefix="sbs-nginx-") as folder, chdir(folder), ExitStack() as stack:
            result = compare(stack)
    except CheckError as claim:
        sys.exit(f"nginx: FAILED to confirm that {claim}")
    print(result)


if __name__ == "__main__":
    main()
