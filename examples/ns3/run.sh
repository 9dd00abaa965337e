#!/usr/bin/env bash
# Builds the scenario, fits and solves tables, and runs each policy on each seed.
# Exits with 3 if something must be installed first.
set -euo pipefail
seeds=${1:-5} seconds=${2:-6} warm_up=${3:-60}
read -ra policies <<<"${POLICIES:-probed paper offload popular}"
if (($# > 3)) || [[ ! "$seeds $seconds $warm_up" =~ ^([1-9][0-9]{0,4}\ ){2}[1-9][0-9]{0,4}$ ]]; then
    echo "usage: run.sh [SEEDS [SECONDS [WARM_UP_SECONDS]]], each a whole number from 1 to 99999" >&2
    exit 2
fi
for policy in "${policies[@]}"; do
    [[ $policy =~ ^(probed|paper|offload|popular)$ ]] && continue
    echo "ns-3: POLICIES may hold probed, paper, offload and popular, but holds $policy" >&2
    exit 2
done
here=$(cd "$(dirname "$0")" && pwd)
checkout=$(dirname "$(dirname "$here")")
PATH=$PATH:$checkout/.venv/bin
export OMP_NUM_THREADS=1  # The arrays are small, and NumPy's idle threads would only spin.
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

finish() {
    start "$@"
    wait $!
}

# Fits `paper` tables to so many seconds of earlier demand. The capacity is that in experiment.hpp.
make_tables() {
    local name=$work/$1
    finish "$work/write_log" "$2" >"$name.csv"
    finish sbs-precompute fit "$name.csv" --objective paper --layout "$here/layout.json" --capacity 250kB \
        --contents 100 --output "$name.toml" >/dev/null
    finish sbs-precompute solve "$name.toml" --output "$name.npz" >/dev/null
}

simulate() {
    local policy=$1
    shift
    finish "$work/scenario" "$policy" "$seed" "$warm_up" "$seconds" "$@" >>"$work/rows" || {
        tail "$work"/cell-*.log >&2 2>/dev/null || true
        echo "ns-3: \`$policy\` failed on seed $seed; the reason is above the agents' logs" >&2
        exit 1
    }
    tail -n 1 "$work/rows"
}

# Each run gets new agents, so that none learns from another. They need no head start: the client waits.
start_agents() {
    agents=() endpoints=()
    for cell in 0 1 2; do
        endpoints+=("ipc://$work/cell-$cell")
        start sbs-agent run "$@" --bind "${endpoints[cell]}" 2>"$work/cell-$cell.log"
        agents+=($!)
    done
}

stop_agents() {
    kill "${agents[@]}"
    wait "${agents[@]}"
}

echo "Building the scenario, and fitting and solving tables"
# Debian's pkg-config files for ns-3 do not work, so the libraries are named here.
start env TMPDIR="$work" "${compile[@]}" "$here/scenario.cc" -o "$work/scenario" \
    -lns3-{lte,spectrum,point-to-point,internet,mobility,network,core} -lzmq
build=$!
finish env TMPDIR="$work" "${compile[@]}" "$here/write_log.cc" -o "$work/write_log"
make_tables first 60
make_tables refitted 120
finish sbs-precompute solve "$here/offload.toml" --output "$work/offload.npz" >/dev/null
wait $build

echo "policy   seed  backhaul MB  prefetched MB  mean ms  p95 ms"
for ((seed = 1; seed <= seeds; seed++)); do
    for policy in "${policies[@]}" lru none; do
        case $policy in
            probed | paper)
                start_agents --tables "$work/first.npz"
                simulate "$policy" "${endpoints[@]}" "$work/refitted.npz"
                stop_agents
                ;;
            offload)
                start_agents --tables "$work/offload.npz" --keeps-misses
                simulate offload "${endpoints[@]}"
                stop_agents
                ;;
            *) simulate "$policy" ;;
        esac
    done
done
LC_ALL=C awk -f "$here/summary.awk" "$work/rows"
