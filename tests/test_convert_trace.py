import gzip
import struct

import pytest

from benchmarks.convert_trace import Kind, convert
from sbs_agent import InputError
from sbs_agent.feeds import Trace

DAY = 893_973_600
# Time, client, object, size, method, status, type and server. Method 1 is HEAD.
HITS = [(DAY + 5, 8, 70, 2**32 - 1, 0, 0, 0, 0), (DAY, 4, 90, 923, 0, 0, 0, 0), (DAY, 4, 70, 5, 1, 0, 0, 0)]


@pytest.mark.parametrize(
    ("kind", "data", "requests"),
    [
        (
            Kind.WEB12,
            gzip.compress(struct.pack(">3I", 7, 300, 7)),
            [(None, n, None, None) for n in (0, 1, 0)],
        ),
        (
            Kind.MOVIES,
            b"1::0120735::9::1363245118\n2::1074638::7::1362062307\n",
            [(1362062307, 0, 0, None), (1363245118, 1, 1, None)],
        ),
        (
            Kind.WORLD_CUP,
            gzip.compress(b"".join(struct.pack(">4I4B", *hit) for hit in HITS)),
            [(DAY, 0, 0, 923), (DAY + 5, 1, 1, None)],
        ),
    ],
    ids=list(Kind),
)
def test_an_original_becomes_a_trace(tmp_path, kind, data, requests):
    (tmp_path / "original").write_bytes(data)
    convert(kind, tmp_path / "original", tmp_path / "trace.csv")
    assert list(Trace(tmp_path / "trace.csv")) == requests


@pytest.mark.parametrize("kind", Kind)
def test_another_file_is_refused(tmp_path, kind):
    (tmp_path / "original").write_bytes(b"<html>")
    with pytest.raises(InputError, match="not the original"):
        convert(kind, tmp_path / "original", tmp_path / "trace.csv")
