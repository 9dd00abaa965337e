import re
from pathlib import Path

import pytest

from precompute import Radio, config, load_config, parse_config, solve
from sbs_agent.errors import InputError

SOURCE = 'rate = 3  # nat/s/Hz\n\n[[content]]\nid = "café"\nsize = 2\n'


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"neighbors": 3}, "unknown key 'neighbors': did you mean `neighbours`"),
        ({"content": [{"sise": 1}]}, "'sise' in `content`: did you mean `size`"),
        ({"content": [{"backhaul": 1}]}, "move it above the first"),
        ({"death_rate": 1}, 'belongs to objective = "offload"'),
        ({"antennas": 2}, r"belongs under \[radio\]"),
        ({"objective": "fast"}, '"paper" or "offload"'),
        ({"backhaul": -1}, ">= 1e-12.*`backhaul`"),
        ({"backhaul": float("nan")}, "`backhaul`"),
        ({"horizon": float("inf")}, "`horizon`"),
        ({"rate": "4.7"}, "got `str`.*`rate`"),
        ({"rate": True}, "got `bool`.*`rate`"),
        ({"grid": {"q": 2}}, "`grid.q`"),
        ({"x_range": [0.9, 0.1]}, "`x_range` must rise"),
        ({"content": [{"id": 1}, {"id": 1}]}, "2 contents have the `id` 1"),
        ({"content": [{"mean_popularity": 0.99}]}, "`mean_popularity`.*outside `x_range`"),
        ({"classes": 0}, "no game to solve"),
        ({"rate": 2, "radio": {}}, "one or the other"),
        ({"coverage": [0.5, 0.2]}, "sum to 1, not 0.7"),
        ({"coverage": []}, "`coverage`"),
        ({"coverage": [1], "classes": 200, "grid": {"x": 65, "q": 601}}, "past the limit"),
    ],
)
def test_a_mistake_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        parse_config(keys)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize("newline", ["\r\n", "\r"])
def test_a_file_reads_the_same_however_it_was_saved(tmp_path, encoding, newline):
    (tmp_path / "c.toml").write_bytes(SOURCE.replace("\n", newline).encode(encoding))
    assert load_config(tmp_path / "c.toml") == parse_config(
        {"rate": 3, "content": [{"id": "café", "size": 2}]}
    )


def test_a_guessed_code_page_is_reported(tmp_path):
    (tmp_path / "c.toml").write_bytes(SOURCE.encode("cp1252"))
    with pytest.warns(UserWarning, match="Windows-1252: if 'café' is misspelt"):
        assert load_config(tmp_path / "c.toml").content[0].id == "café"


@pytest.mark.parametrize(
    ("source", "message"),
    [("rate = 1\nnu = 0,5", "not valid TOML.*line 2"), ("a = " + "[" * 9000, "not valid TOML")],
    ids=["decimal comma", "deep"],
)
def test_a_broken_file_is_named(tmp_path, source, message):
    (tmp_path / "c.toml").write_text(source)
    with pytest.raises(InputError, match=rf"c\.toml is {message}"):
        load_config(tmp_path / "c.toml")


@pytest.mark.parametrize("keys", [{"radio": {}, "content": [{"id": 5}]}, {"coverage": [0.5, 0.5]}])
def test_a_table_file_holds_the_config_that_makes_it_again(keys):
    tables = solve(parse_config(keys | {"classes": 2, "grid": {"x": 5, "q": 9}}))
    assert solve(parse_config(tables.header.config)).data == tables.data


def test_the_manual_names_every_key():
    manual = Path(__file__).parents[2].joinpath("docs/reference/config.md").read_text()
    sections = (
        config.PaperConfig,
        config.OffloadConfig,
        config.Content,
        config.InitialQ,
        config.PaperGrid,
        Radio,
    )
    keys = {key for section in sections for key in section.__struct_fields__}
    assert keys - set(re.findall(r"[`.\[](\w+)(?=[`.\]])", manual)) == set()
