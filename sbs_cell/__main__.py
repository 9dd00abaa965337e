"""The entry point of `sbs-cell`. It sets up the environment before NumPy is imported, then runs `cli`."""

import os


def main() -> None:
    # Waking BLAS threads costs more than the small products of a tick.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    from sbs_cell import cli

    cli.main()


if __name__ == "__main__":
    main()
