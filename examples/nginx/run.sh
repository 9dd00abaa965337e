#!/bin/sh
# Runs an agent beside a real nginx cache. Exits with 3 if something must be installed first.
set -eu
here=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd)
checkout=$(dirname -- "$(dirname -- "$here")")
export PATH="$PATH:$checkout/.venv/bin:/usr/sbin" OMP_NUM_THREADS=1

missing() {
    echo "nginx: $1 is missing. Install it with: $2" >&2
    exit 3
}

nginx -V 2>&1 | grep -q http_slice_module ||
    missing "nginx with the slice module" "sudo apt-get install nginx"

install="python3 -m venv '$checkout/.venv' && '$checkout/.venv/bin/pip' install '$checkout'"
agent=$(command -v sbs-agent) || missing sbs-agent "$install"
commands=$(dirname -- "$(readlink -f -- "$agent")")
PATH="$commands:$PATH" # The run changes folder, and needs the Python that these commands use.
python3 -c 'import sbs_agent' 2>/dev/null || missing "the sbs_agent package" "$install"

exec python3 -B "$here/compare_caches.py"
