"""`python -m sbs_emulator` is `sbs-emulate`."""

from sbs_emulator.cli import main

if __name__ == "__main__":
    main()
