#!/usr/bin/env bash
# Builds the scenario and runs it against three agents. Exits with 3 if something must be installed first.
set -euo pipefail
here=$(cd "$(dirname "$0")" && pwd)
checkout=$(dirname "$(dirname "$here")")
PATH=$PATH:$checkout/.venv/bin
compile=(g++ -std=c++17 -DMSGPACK_NO_BOOST)

missing() {
    echo "ns-3: $1 is missing. Install it with: $2" >&2
    exit 3
}

for header in ns3/lte-helper.h zmq.h msgpack.hpp; do
    "${compile[@]}" -E -x c++ - >/dev/null 2>&1 <<<"#if !__has_include(<$header>)"$'\n#error\n#endif' ||
        missing "g++ or <$header>" "sudo apt-get install g++ libns3-dev libzmq3-dev libmsgpack-cxx-dev"
done
for program in sbs-agent sbs-precompute; do
    command -v $program >/dev/null || missing $program "pip install $(printf %q "$checkout")"
done

work=$(mktemp -d)
clean_up() {
    # Each job has a process group, so that this also reaches the compiler's children.
    for job in $(jobs -p); do kill -- "-$job" 2>/dev/null || true; done
    wait 2>/dev/null
    rm -rf "$work"
}
trap clean_up EXIT
trap 'exit 130' INT
trap 'exit 143' TERM HUP

# A signal interrupts `wait` at once, but not a command in the foreground.
start() {
    set -m
    "$@" </dev/null &
    set +m
}

echo "Building the scenario and solving two sets of tables"
# Debian's pkg-config files for ns-3 do not work, so the libraries are named here.
start env TMPDIR="$work" "${compile[@]}" "$here/scenario.cc" -o "$work/scenario" \
    -lns3-{lte,spectrum,point-to-point,internet,mobility,network,core} -lzmq
build=$!
for tables in isolated overlapping; do
    start sbs-precompute solve "$here/$tables.toml" --output "$work/$tables.npz" >/dev/null
    wait $!
done

# The agents need no head start: the client waits and resends.
endpoints=()
for cell in 0 1 2; do
    endpoints+=("ipc://$work/cell-$cell")
    start sbs-agent run --tables "$work/isolated.npz" --keeps-misses --bind "${endpoints[cell]}" \
        2>"$work/cell-$cell.log"
done
wait $build

echo "Simulating with agents, with LRU and with no cache"
start "$work/scenario" agent "$work/overlapping.npz" "${endpoints[@]}" >"$work/agent.row"
simulations=($!)
for policy in lru none; do
    start "$work/scenario" $policy >"$work/$policy.row"
    simulations+=($!)
done
for simulation in "${simulations[@]}"; do
    wait "$simulation" || {
        tail "$work"/cell-*.log >&2
        echo "ns-3: failed; the reason is above the agents' logs" >&2
        exit 1
    }
done

echo "policy  backhaul MB  after the swap  prefetched MB  mean ms  p95 ms"
LC_ALL=C awk '
    { print; mb[$1] = $2; ms[$1] = $5 }
    END {
        if (mb["agent"] >= mb["none"] || ms["agent"] >= ms["none"]) {
            print "ns-3: failed: the agents did not beat no cache"
            exit 1
        }
        printf "ns-3: backhaul %s MB with the agent, %s with LRU, %s with no cache; ",
            mb["agent"], mb["lru"], mb["none"]
        printf "mean download %s, %s and %s ms\n", ms["agent"], ms["lru"], ms["none"]
    }' "$work"/{agent,lru,none}.row
