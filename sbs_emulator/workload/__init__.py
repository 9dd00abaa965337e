"""The requests that the emulator plays."""
