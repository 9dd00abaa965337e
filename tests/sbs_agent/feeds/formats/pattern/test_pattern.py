"""Logs are written from format strings as the servers would write them, and read back with `--pattern`."""

import random
from datetime import UTC, datetime, timedelta, timezone

import pytest

from sbs_agent.errors import InputError
from sbs_agent.feeds import Columns, Trace

T = 1706693400
STAMP = "31/Jan/2024:09:30:00 +0000"
AGENTS = ["-", "curl/8.5", "Mozilla/5.0 (X11; Linux x86_64, like Gecko) Player/1.0", 'Odd "one" [en] é']
# Of each of these, a format has one spelling.
NEEDED = [
    ["$time_local", "$time_iso8601", "$msec"],
    ["$request", "$request_method $request_uri", "$request_method $uri$is_args$args"],
    ["$remote_addr", "$remote_addr:$remote_port"],
    ["$status"],
    ["$body_bytes_sent", "${bytes_sent}"],
]
OTHERS = ["$http_user_agent", "$http_referer", "$request_time", "$upstream_addr", "$upstream_status", "$own"]
FRAMES = ["{}", '"{}"', "[{}]", "key={}", '"k": "{}"']


@pytest.fixture
def read(tmp_path):
    def requests(pattern, *lines, **columns):
        path = tmp_path / "log"
        path.write_text("".join(line + "\n" for line in lines))
        requests.trace = Trace(path, Columns(pattern=pattern, **columns))
        return list(requests.trace)

    return requests


def random_request(rng, time):
    moment = datetime.fromtimestamp(time, timezone(timedelta(hours=rng.randint(-9, 9))))
    method, path, query = (
        rng.choice(["GET"] * 4 + ["POST"]),
        rng.choice(["/", "/é.ts", '/a"b']),
        rng.choice(["", "a=1"]),
    )
    target = path + "?" * bool(query) + query
    return {
        "time_local": f"{moment:%d/%b/%Y:%H:%M:%S %z}",
        "time_iso8601": moment.isoformat(),
        "msec": f"{time}.000",
        "request_method": method,
        "request_uri": target,
        "request_time": "0.004",
        "request": f"{method} {target} HTTP/1.1",
        "uri": path,
        "is_args": "?" * bool(query),
        "args": query,
        "remote_addr": rng.choice(["192.0.2.7", "2001:db8::1"]),
        "remote_port": "50123",
        "status": rng.choice(["200"] * 4 + ["404"]),
        **dict.fromkeys(("body_bytes_sent", "{bytes_sent}"), str(rng.randrange(10**6))),
        "http_user_agent": rng.choice(AGENTS),
        "http_referer": rng.choice(["-", "https://example.org/?q=1"]),
        "upstream_addr": rng.choice(["-", "10.0.0.1:80", "10.0.0.1:80, 10.0.0.2:80"]),
        "upstream_status": rng.choice(["-", "200", "502, 200"]),
        "own": "HIT",
    }


def as_nginx_writes(pattern, values):
    for name, value in values.items():
        text = "".join(f"\\x{byte:02X}" if byte > 126 or byte == 34 else chr(byte) for byte in value.encode())
        pattern = pattern.replace(f"${name}", text)
    return pattern


@pytest.mark.parametrize("seed", range(4))
def test_a_log_in_a_random_format_reads_back(read, seed):
    rng = random.Random(seed)
    for _ in range(60):
        fields = [*map(rng.choice, NEEDED), *rng.sample(OTHERS, rng.randrange(len(OTHERS) + 1))]
        rng.shuffle(fields)
        pattern = rng.choice([" ", " ", "\t", "|", " - "]).join(
            rng.choice(FRAMES).format(each) for each in fields
        )
        requests = [random_request(rng, T + second) for second in range(20)]
        expected = [
            (T + second, each["request_uri"], each["remote_addr"], int(each["body_bytes_sent"]))
            for second, each in enumerate(requests)
            if (each["request_method"], each["status"]) == ("GET", "200")
        ]
        given = rng.choice([pattern, f"log_format main '{pattern}';"])
        assert read(given, *(as_nginx_writes(pattern, each) for each in requests)) == expected, pattern
        assert read.trace.skipped.count == 0


@pytest.mark.parametrize(
    "pattern",
    [
        "log_format main escape=default '$remote_addr [$time_local] '  # The client's part.\n"
        "    '\"$request\" $status $body_bytes_sent';",
        "'$remote_addr [$time_local] ' '\"$request\" $status $body_bytes_sent'",
        '"$remote_addr [$time_local] \\"$request\\" $status $body_bytes_sent";',
        "log_format main '$remote_addr [$time_local] \"$request\" $status $bytes_sent';\naccess_log a main;",
        "log-format-upstream: '$remote_addr [$time_local] \"$request\" $status $bytes_sent'",
        'LogFormat "%h %t \\"%r\\" %>s %b" short',
        'LogFormat "%h %t \\\n\\"%r\\" %>s %b" short',
        'CustomLog logs/access.log "%a %t \\"%m %U%q %H\\" %s %O"',
        '"%h %t \\"%r\\" %>s %b" short',
        '%h %t \\"%r\\" %>s %!404B',
        '%{c}a [%{%d/%b/%Y:%T %z}t] "%r" %>s %b',
    ],
)
def test_a_pattern_is_taken_as_it_stands_in_the_config(read, pattern):
    assert read(pattern, f'h [{STAMP}] "GET /a?b HTTP/1.1" 200 7') == [(T, "/a?b", "h", 7)]


@pytest.mark.parametrize(
    ("layout", "written"),
    [
        ("%{%d/%b/%Y %T}t.%{msec_frac}t %{%z}t", "31/Jan/2024 10:30:00.250 +0100"),
        ("%{end:%F}t\\t%{%T}t.%{usec_frac}t", "2024-01-31\t09:30:00.250000"),
        ("%{%D %r}t,%{msec_frac}t", "01/31/24 09:30:00 AM,250"),
        ("%{sec}t%{msec_frac}t", f"{T}250"),
        ("%{msec}t", f"{T}250"),
    ],
)
def test_apache_times(read, layout, written):
    assert (
        read(f"{layout} %U", f"{written} /a")[0].time
        == datetime(2024, 1, 31, 9, 30, 0, 250_000, UTC).timestamp()
    )


def test_a_host_a_range_and_a_forwarded_address(read):
    pattern = "$host$request_uri $http_x_forwarded_for $sent_http_content_range $status $content_length"
    lines = "a.org/x 10.0.0.1, 10.9.9.9 bytes 0-9/500 206 3", "b.org/x - - 200 3"
    assert read(pattern, *lines) == [(None, "//a.org/x", "10.0.0.1", 500), (None, "//b.org/x", None, None)]


def test_a_column_flag_picks_a_variable_and_wrapped_lines_are_found(read):
    line = "Jan 31 09:30:00 web1 nginx: /a key1 7"
    assert read("$uri $cache_key $moved", line, content="$cache_key", size="3") == [(None, "key1", None, 7)]


@pytest.mark.parametrize(
    ("pattern", "cause"),
    [
        ("$remote_addr$status $request", r"no text stands between \$remote_addr and \$status"),
        ("%r %>s%b", "no text stands between %>s and %b"),
        (' - [] ""', "no variable.*single quotes"),
        ("$remote_addr $status", "does not say what was asked for"),
        ("%{%H:%M}t %r", "no year"),
        ("%r\\n%h", "line break"),
        ("$uri " * 201, "limit of 200 variables"),
        ("$uri" + "x" * 9000, "limit of 8,192 characters"),
    ],
    ids=lambda text: text[:25],
)
def test_a_pattern_that_cannot_be_used_is_refused_with_the_reason(read, pattern, cause):
    with pytest.raises(InputError, match=cause):
        read(pattern)


def test_a_line_that_does_not_fit_is_shown_with_the_place(read):
    with pytest.raises(InputError, match=r"at or before \$status.*Line 1 reads '/a OK 7'"):
        read("$uri $status $bytes_sent", "/a OK 7")


@pytest.mark.parametrize("good_lines", [0, 3])
def test_without_a_pattern_an_unreadable_line_is_shown_with_the_cure(read, good_lines):
    lines = [f'h - - [{STAMP}] "GET /a HTTP/1.1" 200 7'] * good_lines + ["odd <line>"]
    try:
        read(None, *lines)
        message = read.trace.skipped.describe()
    except InputError as error:
        message = str(error)
    assert f"Line {good_lines + 1} reads 'odd <line>'" in message
    assert "--pattern" in message


def test_a_line_that_would_make_a_matcher_backtrack_for_ever_is_only_skipped(read):
    pattern = " ".join(f"$v{number}" for number in range(40)) + " $uri $status"
    assert len(read(pattern, "a " * 40 + "/a 200", "a " * 100_000)) == 1
    assert read.trace.skipped.count == 1
