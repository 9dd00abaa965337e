"""Logs and site lists in the shapes that people hold them, each with its right values in `cases.json`."""

import json

import pytest
from typer.testing import CliRunner

from sbs_emulator import load_layout
from sbs_emulator.cli import app
from tests.support import ROOT

INPUTS = ROOT / "tests/samples/inputs"
CASES = json.loads((INPUTS / "cases.json").read_text())


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "layout" not in case])
def test_logs(name, tmp_path):
    case = CASES[name]
    flags = [
        "--policy",
        "lru",
        "--capacity",
        "2e7",
        "--json",
        "--output",
        str(tmp_path),
        *case.get("flags", ()),
    ]
    run = CliRunner().invoke(app, ["replay", str(INPUTS / name), *flags], catch_exceptions=False)
    result = json.loads(run.stdout)
    expected = {key: case[key] for key in ("requests", "contents", "clients", "bytes") if key in case}
    assert {key: result[key] for key in expected} == expected
    assert result["policies"]["lru"]["net_offload"] <= case.get("lru_at_most", 1)
    warnings = [line for line in run.stderr.splitlines() if line.startswith("warning")]
    assert any(case["warns"] in line for line in warnings) if "warns" in case else f"{name}: " in run.stderr


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if "layout" in case])
def test_site_lists(name, recwarn):
    assert load_layout(INPUTS / name, radius=150).cells == CASES[name]["cells"]
    assert len(recwarn) == (name != "sites.geojson")


def test_an_opencellid_export_needs_no_header_and_its_sectors_may_stray(tmp_path):
    rows = [(256000, 13.4), (256001, 13.4004), (256256, 13.41)]
    path = tmp_path / "262.csv"
    path.write_text("".join(f"LTE,262,1,100,{cell},0,{east},52.5,1000,5,1,1,1,0\n" for cell, east in rows))
    with pytest.warns(UserWarning, match="3 rows are taken as the sectors of 2 masts"):
        sites = load_layout(path, radius=150).geometry
    assert sites.degrees[:, 1] == pytest.approx([13.4002, 13.41])
    assert (sites.names, sites.aliases) == (("256000", "256256"), {"256001": 0})
