"""Sends the same downloads through nginx's own eviction and through the agent's cell, and checks both."""

import os
import random
import shutil
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack, chdir, contextmanager
from pathlib import Path
from statistics import mean

from adapter import Adapter, disk_used, read_cache, request

from sbs_agent import Client

HERE = Path(__file__).resolve().parent
SLICE, MAX_SIZE = 32 * 2**10, 6 * 2**20  # As in cell.conf and nginx.conf.
FILES, ROUNDS, DOWNLOADS_PER_ROUND, ZIPF = 400, 60, 30, 0.8
AGENT, CACHE, PREFETCH, USERS = "ipc://agent.sock", Path("cache"), Path("prefetch.sock"), Path("users.sock")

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


def run_agent(agent: Client, rounds: Rounds, capacity: int) -> tuple[int, int, int]:
    """Bytes at the origin for misses and for prefetches, and the peak of the disk."""
    adapter = Adapter(agent, CACHE, PREFETCH, capacity, SLICE)
    missed = prefetched = peak = downloads = 0

    def heard() -> int:
        return int(agent.status()["counters"]["requests"])

    def has_caught_up() -> bool:
        return heard() >= downloads

    for number, targets in enumerate(rounds):
        held = {target: content.held for target, content in read_cache(CACHE, SLICE).items()}
        absent = sum(original(target).stat().st_size - held.get(target, 0) for target in targets)
        download(USERS, targets)
        check(take_origin_bytes() == absent, "the origin sends exactly what the adapter finds absent")
        missed += absent
        downloads += len(targets)
        wait_until(has_caught_up, "the access log reaches the agent")
        check(heard() == downloads, "prefetches do not count as demand")
        adapter.step(now=number, dt=1)
        prefetched += take_origin_bytes()
        peak = max(peak, disk_used(CACHE))
        check(peak <= capacity, "the disk stays within capacity")
    return missed, prefetched, peak


def kill_agent(process: Process, agent: Client, targets: list[str], capacity: int) -> None:
    """Run the adapter as a service, and kill the agent under it."""
    flags = ["--cache", CACHE, "--server", PREFETCH, "--capacity", capacity, "--slice-size", SLICE]
    command = [sys.executable, HERE / "adapter.py", *flags, "--connect", AGENT, "--interval", 0.2]
    ticks = agent.status()["counters"]["ticks"]
    with running("adapter", *command) as adapter:
        wait_until(lambda: agent.status()["counters"]["ticks"] > ticks, "the adapter asks for a decision")
        process.kill()
        wait_until(lambda: "no answer" in Path("adapter.out").read_text(), "the adapter misses the agent")
        take_origin_bytes()
        download(USERS, targets)
        check(take_origin_bytes() < total_size([targets]), "the cache serves without the agent")
        for target in targets:
            _, _, part = request(USERS, "GET", target, ["Range: bytes=5000-70000"])
            check(part == original(target).read_bytes()[5000:70001], f"a range of {target} arrives intact")
        check(disk_used(CACHE) <= capacity, "the disk stays within capacity without the agent")
        check(adapter.poll() is None, "the adapter outlives the agent")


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
    serve = ["sbs-agent", "run", "--tables", "tables.npz", "--bind", AGENT]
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
    missed, prefetched, peak = run_agent(agent, rounds, capacity)
    print(
        f"agent: {megabytes(missed)} missed and {megabytes(prefetched)} prefetched; "
        f"with capacity {megabytes(capacity)}, disk {megabytes(peak)} at most"
    )
    kill_agent(process, agent, rounds[-1], capacity)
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
