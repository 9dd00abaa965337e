"""The table file: committed samples keep opening, and no other bytes get past the loader as a crash."""

import hashlib
import io
import json
import random
import zipfile
from contextlib import suppress
from pathlib import Path

import msgspec
import numpy as np
import pytest

from sbs_agent import archive, tables
from sbs_agent.errors import InputError
from sbs_agent.tables import Tables

SAMPLES = Path(__file__).parents[1] / "samples"
PAPER, OFFLOAD = ((SAMPLES / f"{name}-v1.npz").read_bytes() for name in ("paper", "offload"))


def rebuilt(sample=PAPER, version=1, header=None, **changes):
    """A sample with a right checksum, after changing header keys and arrays; None drops an array."""
    old, arrays = archive.unpack(sample, 1, tables.Header, 2**20)
    arrays = {name: array for name, array in (arrays | changes).items() if array is not None}
    return archive.pack(version, msgspec.structs.replace(old, **header or {}), arrays, compress=True)


def members_of(data):
    with zipfile.ZipFile(io.BytesIO(data)) as source:
        return {name: source.read(name) for name in source.namelist()}


def sealed(members):
    """A zip file with the checksum that docs/reference/tables.md describes."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as target:
        target.comment = bytes(64)
        for name, content in members.items():
            target.writestr(name, content)
    body = buffer.getvalue()[:-64]
    return body + hashlib.sha256(body).hexdigest().encode()


def saved(save, *arrays):
    buffer = io.BytesIO()
    save(buffer, *arrays)
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("name", "ids", "pinned"),
    [
        ("paper", ["a", "class 0.1044", "class 0.455"], (0.6479997, 0.7752447, 0.6986811, 0.0125600)),
        ("offload", ["class 0.5", "class 4", "class 32"], (0.8395052, 0.3129849, 5.8191225, 0.0079312)),
    ],
)
def test_version_1_keeps_opening(name, ids, pinned):
    found = Tables.load(SAMPLES / f"{name}-v1.npz")
    games = found.header.games
    assert (found.header.objective, [game.id for game in games]) == (name, ids)
    values = games[1].cost, found.v_q(1)[0, 3, 3], found.p_star(1)[0, 3, -1], found.overlap[1, 0]
    assert values == pytest.approx(pinned, abs=1e-7)


def test_numpy_alone_reads_a_table_file():
    with np.load(io.BytesIO(PAPER), allow_pickle=False) as file:
        assert file["format_version"] == 1
        assert json.loads(file["header"].tobytes())["listed"] == 1
        assert (file["v_q"] * file["v_q_scale"][..., None])[1] == pytest.approx(Tables(PAPER).v_q(1))


def test_look_up_is_exact_for_a_multilinear_function_and_keeps_to_the_edge():
    sample = Tables(PAPER)
    game, t, x, q = np.meshgrid(range(3), sample.t, sample.x, sample.q, indexing="ij")
    v_q = (1 + game) * (1 + t) * x * (q - 0.25)
    built = Tables(rebuilt(**tables.compact(np.abs(v_q), v_q, (game + t)[:, :, 0, 0])))
    found, overlap = built.look_up(
        np.array([0, 2, 1]), 0.3, np.array([0.2, 0.7, 5]), np.array([0.9, 0.1, -1])
    )
    assert found == pytest.approx([1.3 * 0.2 * 0.65, 3 * 1.3 * 0.7 * -0.15, 2 * 1.3 * 0.95 * -0.25], rel=1e-3)
    assert overlap == pytest.approx([0.3, 2.3, 1.3])
    assert built.p_star(2) == pytest.approx(np.abs(v_q[2]), abs=v_q.max() / 500)


REFUSALS = {
    "is empty": b"",
    "not a .npz archive": b"rate = 4.7",
    "cut short": PAPER[:-200],
    "checksum does not match": PAPER[:10] + b"\x01" + PAPER[11:],
    "no format version": saved(np.savez, np.zeros(3)),
    "format version 3, and this release reads up to version 2": rebuilt(version=3),
    "not plain numbers": sealed(members_of(PAPER) | {"x.npy": saved(np.save, np.array([print]))}),
    "64 arrays": rebuilt(**{f"extra{n}": np.zeros(1) for n in range(64)}),
    "header is invalid.*rate": rebuilt(header={"rate": -1.0}),
    "lacks the array `v_q`": rebuilt(v_q=None),
    "`overlap` has shape": rebuilt(overlap=np.zeros((3, 2))),
    "`overlap` holds values that are not finite": rebuilt(overlap=np.full((3, 5), np.nan)),
    "axis `x` does not rise": rebuilt(x=np.linspace(0.9, 0.1, 5)),
    "`q` must run from 0 to 1": rebuilt(q=np.linspace(0, 0.5, 5)),
    "`listed` does not match": rebuilt(header={"listed": 4}),
    "popularities do not rise": rebuilt(header={"listed": 0}),
    "`paper` tables need two times": rebuilt(OFFLOAD, header={"objective": "paper"}),
    "`offload` tables need one time": rebuilt(header={"objective": "offload"}),
}


@pytest.mark.parametrize("cause", REFUSALS)
def test_a_refusal_names_the_file_and_the_cause(cause):
    with pytest.raises(InputError, match=f"^t.npz cannot be used: .*{cause}") as refusal:
        Tables(REFUSALS[cause], "t.npz")
    assert refusal.value.code == "bad_tables"


def test_a_small_file_that_unpacks_past_the_limit_is_refused(monkeypatch):
    monkeypatch.setattr(tables, "MAX_UNPACKED_BYTES", 2**20)
    with pytest.raises(InputError, match="unpacks past the limit"):
        Tables(rebuilt(extra=np.zeros(2**20)))


def mutated(data, rng):
    start = rng.randrange(len(data))
    digits = str(rng.randrange(10 ** rng.randint(1, 12))).encode()
    return data[:start] + rng.choice([b"", digits, rng.randbytes(1)]) + data[start + rng.randint(0, 2) :]


@pytest.mark.parametrize("sample", [PAPER, OFFLOAD], ids=["paper", "offload"])
def test_any_damage_is_refused(sample):
    rng = random.Random(1)
    for data in {mutated(sample, rng) for _ in range(500)} - {sample}:
        with pytest.raises(InputError):
            Tables(data)


@pytest.mark.filterwarnings("ignore:.*created on Python 2")
@pytest.mark.parametrize("sample", [PAPER, OFFLOAD], ids=["paper", "offload"])
def test_damage_under_a_right_checksum_is_refused_or_gives_finite_tables(sample):
    rng, members, accepted = random.Random(2), members_of(sample), 0
    for name in rng.choices(sorted(members), k=700):
        with suppress(InputError):
            found = Tables(sealed(members | {name: mutated(members[name], rng)}))
            accepted += 1
            assert np.isfinite([found.v_q(1), found.p_star(1)]).all()
    assert 0 < accepted < 350
