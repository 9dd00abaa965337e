"""The start of `sbs-cell`: what must happen before the imports."""

import os


def main() -> None:
    # Waking BLAS threads costs more than the small products of a tick.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from sbs_cell import cli

    cli.main()


if __name__ == "__main__":
    main()
