import stat

import pytest

from precompute.plan import write_plan
from precompute.topology.layout_files import load_layout
from sbs_agent import InputError, Tables
from sbs_agent.fleet.file import PEER_TOKEN, PURGE_TOKEN, Fleet
from sbs_emulator import Layout
from tests.support import ROOT

SAMPLE = (ROOT / "tests/samples/fleet-v1.toml").read_text()


def test_cells_that_share_users_are_neighbours_on_opposite_sides(tmp_path):
    fleet, tables = write_plan(Layout(3, ((0, 1), (1, 0), (2,), (2,))), tmp_path / "new")
    one, other, apart = Fleet.load(fleet.path).sites
    assert [(site.name, site.neighbours) for site in (one, other, apart)] == [
        ("0", ("1",)),
        ("1", ("0",)),
        ("2", ()),
    ]
    assert abs(one.offset - other.offset) == pytest.approx(0.5)
    assert (
        Tables.load(fleet.tables_path).header.config["coverage"]
        == [0.5, 0.5]
        == tables.header.config["coverage"]
    )
    assert fleet.token(PEER_TOKEN) != fleet.token(PURGE_TOKEN)
    for name in (PEER_TOKEN, PURGE_TOKEN):
        assert stat.S_IMODE(fleet.path.with_name(name).stat().st_mode) == 0o600
        assert fleet.token(name) not in fleet.path.read_text()


def test_planning_again_keeps_edited_addresses_and_tokens(tmp_path):
    first, _ = write_plan(Layout(), tmp_path)
    token = first.token(PEER_TOKEN)
    first.path.write_text(first.path.read_text().replace(first.sites[0].url, "https://cell.test"))
    second, _ = write_plan(Layout(2, ((0, 1),)), tmp_path)
    assert (second.sites[0].url, second.token(PEER_TOKEN), len(second.sites)) == (
        "https://cell.test",
        token,
        2,
    )


def test_any_site_name_becomes_a_usable_one(tmp_path):
    rows = ['"Mill St, 4"', 'Z\xfcrich ""HB"" \\', "twin", "twin", ""]
    rows[1] = f'"{rows[1]}"'
    (tmp_path / "sites.csv").write_text(
        "Site Name,lat,lon\n" + "".join(f"{n},47.{k},8\n" for k, n in enumerate(rows))
    )
    fleet, _ = write_plan(load_layout(tmp_path / "sites.csv", 100), tmp_path)
    sites = Fleet.load(fleet.path).sites
    assert [site.name for site in sites] == ["Mill St 4", 'Z\xfcrich "HB" \\', "twin", "twin-3", "4"]
    assert (sites[1].latitude, sites[1].longitude) == (47.1, 8)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_the_released_fleet_file_opens_whole(tmp_path, encoding):
    (tmp_path / "fleet.toml").write_text(SAMPLE, encoding, newline="\r\n")
    north, east = Fleet.load(tmp_path / "fleet.toml").sites
    assert (north.name, north.url, north.agent) == ("north", "http://127.0.0.1:8001", "tcp://127.0.0.1:5571")
    assert (north.offset, north.neighbours, north.latitude, east.latitude) == (0.25, ("east",), 51.5, None)


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ("version = 1", "version = 2", "version 2"),
        ('name = "east"', 'name = "north"', "2 cells have the `name`"),
        ('["east"]', '["west"]', "neighbour 'west'"),
        ("0.25", "25", "offset"),
        ("offset", "ofset", "ofset"),
        ("http://127.0.0.1:8001", "127.0.0.1:8001", "`url` must be"),
        ("tcp://127.0.0.1:5571", "5571", "not an endpoint"),
        ('"north"\n', '"north\n', "not valid TOML"),
    ],
)
def test_a_mistake_in_a_fleet_file_is_named(tmp_path, old, new, cause):
    (tmp_path / "fleet.toml").write_text(SAMPLE.replace(old, new, 1))
    with pytest.raises(InputError, match=cause):
        Fleet.load(tmp_path / "fleet.toml")
