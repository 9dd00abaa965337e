"""Lists the objects in a very large store that nobody has requested since the cell started. It does no I/O.

Only the names of their files are kept, which takes a fifth of the memory of a fully indexed object and a
tenth of the time. Placement sees their space as free, so they are the first to be evicted.
"""

from sbs_cell.placement.stripes import MAX_STRIPES


class ColdIndex:
    """Maps the key of each cold object to its file names. `bytes` is an upper bound on their content."""

    def __init__(self) -> None:
        self.bytes = 0
        self._names: dict[str, str] = {}  # Each key's file names, joined by spaces.

    def __len__(self) -> int:
        return len(self._names)

    def add(self, files: dict[str, list[str]]) -> None:
        self._names.update(zip(files, map(" ".join, files.values()), strict=True))
        self.bytes += sum(_most_bytes(name) for names in files.values() for name in names)

    def take(self, key: str) -> list[str]:
        """Remove a key, and return the names of its files, if any."""
        names = self._names.pop(key, "").split()
        self.bytes -= sum(map(_most_bytes, names))
        return names

    def take_any(self) -> tuple[str, list[str]]:
        key, names = self._names.popitem()
        self.bytes -= sum(map(_most_bytes, names.split()))
        return key, names.split()


def _most_bytes(name: str) -> int:
    """Return the most bytes of content that a file with this name can hold.

    This is exact for a whole content. In part of a content, a short last stripe counts as a full one.
    """
    _, _, length, count, stripes = name.split(".")
    size = int(length)
    if count == "1":
        return size
    return min(int(stripes, 16).bit_count() << ((size - 1) // MAX_STRIPES).bit_length(), size)
