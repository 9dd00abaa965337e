"""The start of `sbs-agent`: what must happen before the imports."""

import gc
import os
import signal
import sys


def main() -> None:
    if sys.argv[1:2] == ["run"]:
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # The tables are about to be read anyway.
    # Waking BLAS threads costs more than the small products of a tick.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    gc.disable()  # Imports make no garbage.
    from sbs_agent import cli

    gc.freeze()
    gc.enable()
    cli.main()


if __name__ == "__main__":
    main()
