import json
import math

import numpy as np
import pytest
from scipy import stats

from precompute.topology.layout import EARTH_RADIUS
from precompute.topology.layout_files import load_layout
from sbs_agent import InputError

SITES = "name,latitude,longitude\nCafé,51.5,-0.12\nb,51.501,-0.121\n"


@pytest.fixture
def load(tmp_path):
    def load(content, radius=None):
        (tmp_path / "layout").write_bytes(content if isinstance(content, bytes) else content.encode())
        return load_layout(tmp_path / "layout", radius)

    return load


def test_whole_numbers_may_have_a_point_or_quotes(load):
    assert load('{"cells": 2.0, "spots": [["1", 0]]}').spots == ((1, 0),)


def test_densities_give_poisson_coverage(load):
    layout = load(json.dumps({"cells": 2000, "radio": {"cell_density": 3 / (math.pi * 400), "radius": 20}}))
    poisson = stats.poisson.pmf(range(1, 7), 3) / (1 - math.exp(-3))
    assert layout.coverage[:6] == pytest.approx(poisson, abs=0.02)


@pytest.mark.parametrize(("latitude", "longitude"), [(0, 10), (60, 10), (-35, 179.9999)])
def test_two_sites_a_radius_apart_share_a_lens(load, latitude, longitude):
    east = longitude + math.degrees(200 / (EARTH_RADIUS * math.cos(math.radians(latitude))))
    layout = load(f"lat,lon\n{latitude},{longitude}\n{latitude},{(east + 180) % 360 - 180}\n", 200)
    lens = 2 * math.pi / 3 - math.sqrt(3) / 2
    assert layout.coverage[1] == pytest.approx(lens / (2 * math.pi - lens), abs=0.035)
    geometry = layout.geometry
    assert geometry.spot_area * len(layout.spots) == pytest.approx((2 * math.pi - lens) * 200**2, rel=0.04)
    assert np.diff(geometry.sites, axis=0)[0] == pytest.approx([200, 0], abs=0.1)


@pytest.mark.parametrize(
    "content",
    [
        SITES.encode("utf-16"),
        SITES.encode("cp1252"),
        SITES.replace("\n", "\r\n").encode("utf-8-sig"),
        SITES.replace(",", ";").replace(".", ","),
        "Our sites\n\n" + SITES.replace(",", "\t") + "\t\t\n",
        'Site LNG (deg),Lat\n0.12° W,"51,5 N"\n# moved\n-0.121, 51.501\n',
    ],
)
@pytest.mark.filterwarnings("ignore:.*Windows-1252")
def test_sites_read_the_same_however_they_were_saved(load, content):
    assert load(content, 100).spots == load(SITES, 100).spots


@pytest.mark.parametrize(
    ("content", "radius", "named"),
    [
        (SITES, None, "--radius"),
        (SITES, math.nan, "--radius"),
        (SITES + "c,91,0\n", 100, "line 4: latitude '91'"),
        (SITES + "c,51\n", 100, "line 4: longitude ''"),
        (SITES + "c,51,5,0,12\n", 100, "line 4 has more cells"),
        ("lat,lon\n", 100, "from 1 to"),
        ("lat,lon\n" + "".join(f"1,1.{n:05}\n" for n in range(0, 600, 2)), 1000, "over 256 cells"),
        ("lat,lon,old lat\n1,1,1\n", 100, "could both be the latitude"),
        ("x,y\n1,2\n", 100, "`latitude` and `longitude`"),
        ('{"cells": 1, "spots": [[1]]}', None, "spot 0"),
        ('{"cells": 1, "spots": [[0]]}', 100, "radius is for a CSV"),
        ('{"cells": 1}', None, "either"),
        ('{"cells": 2, "radio": {}}', None, "needs 4 `cells`"),
        ('{"cells": 99999999, "radio": {}}', None, "10,000"),
        ('{"cells": 9, "radio": {"radus": 1}}', None, "radus"),
    ],
)
def test_a_bad_layout_is_explained(load, content, radius, named):
    with pytest.raises(InputError, match=named):
        load(content, radius)


@pytest.mark.filterwarnings("ignore:.*sectors")
@pytest.mark.parametrize("spelling", ["{}.0", '"{:,}"'])
def test_a_spreadsheets_spelling_of_cell_ids_still_shows_their_mast(load, spelling):
    rows = [f"LTE,{spelling.format(256_000 + sector)},51.5{sector},0.1\n" for sector in range(3)]
    assert load("radio,cell,lat,lon\n" + "".join(rows), 100).geometry.names == ("256000",)
