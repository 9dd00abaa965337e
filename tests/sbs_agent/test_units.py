import pytest

from sbs_agent import InputError
from sbs_agent.units import format_size, parse_duration, parse_rate, parse_size


@pytest.mark.parametrize(
    ("parse", "spellings", "amount"),
    [
        (parse_size, ["2e9", "2GB", "2 gb", "2G", "2_000_000_000", "2000 MB", " 2000000kB "], 2e9),
        (parse_size, ["500 MiB", "500Mi", "524288000 bytes"], 500 * 2**20),
        (
            parse_rate,
            ["10Mbit", "10 Mbit/s", "10Mbps", "10mbps", "10Mb/s", "1.25MB/s", "1.25MBps", "1.25e6"],
            1.25e6,
        ),
        (parse_duration, ["300", "5m", "5 min", "300s", "300000ms"], 300),
    ],
)
def test_spellings_of_one_amount(parse, spellings, amount):
    assert {parse("--flag", text) for text in spellings} == {amount}


@pytest.mark.parametrize("text", ["", "GB", "-1", "nan", "inf", "1e400", "2 GB each", "1,5GB", "5Mbit"])
def test_what_is_no_size_is_refused_by_its_flag(text):
    with pytest.raises(InputError, match="--flag"):
        parse_size("--flag", text)


def test_sizes_print_in_three_digits():
    assert [format_size(size) for size in (0, 999, 999_999, -1.254e9)] == ["0 B", "999 B", "1 MB", "-1.25 GB"]
