"""The same requests, written in every format and spelling, read the same."""

import gzip
import json
import struct
from datetime import UTC, datetime, timedelta, timezone

import pytest
import zstandard

from sbs_agent.errors import InputError
from sbs_agent.feeds import Columns, Request, Trace

ROWS = [
    Request(1706693400, "/vidéo.mp4", "10.0.0.1", 1500),
    Request(1706693461, "/" + "x" * 6000, "2001:db8::1", 0),
    Request(1706693461, "/a?b=1", "phone.example.org", None),
    Request(1706693522, "/vidéo.mp4", "10.0.0.1", 5e12),
]
STAMP = "[31/Jan/2024:09:30:00 +0000]"


def size_of(row):
    return "-" if row.size is None else int(row.size)


def date_of(row, hours=0):
    return datetime.fromtimestamp(row.time, timezone(timedelta(hours=hours)))


def table(separator=",", time=lambda row: row.time, quote=""):
    rows = [Request._fields, *((time(row), row.content, row.client, size_of(row)) for row in ROWS)]
    return "".join(separator.join(f"{quote}{cell}{quote}" for cell in row) + "\n" for row in rows)


def common_log(before="", after_client="", user="-", end=""):
    return "".join(
        f"{before}{row.client}{after_client} - {user} [{date_of(row, -5):%d/%b/%Y:%H:%M:%S %z}] "
        f'"GET {row.content} HTTP/1.1" 200 {size_of(row)}{end}\n'
        for row in ROWS
    )


def json_lines(record):
    return "".join(json.dumps(record(row), ensure_ascii=False) + "\n" for row in ROWS)


def nginx(row):
    return {
        "time_iso8601": date_of(row, 1).isoformat(),
        "remote_addr": "10.9.9.9",
        "http_x_forwarded_for": f"{row.client}, 10.8.8.8",
        "request": f"GET {row.content} HTTP/2.0",
        "request_time": "0.004",
        "status": "200",
        "body_bytes_sent": str(size_of(row)),
    }


TEXTS = {
    "csv": table(),
    "tsv": table("\t"),
    "common-log": common_log(),
    "json-lines": json_lines(nginx),
    "squid": "".join(
        f"{row.time}.000     45 {row.client} TCP_MISS/200 {size_of(row)} GET {row.content} - NONE/- a/b\n"
        for row in ROWS
    ),
}
SAVED = {
    "plain": str.encode,
    **{
        name: lambda text, name=name: text.encode(name)
        for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")
    },
    "utf-32": lambda text: text.encode("utf-32"),
    "crlf": lambda text: text.replace("\n", "\r\n").encode(),
    "cr": lambda text: text.replace("\n", "\r").encode(),
    "no last line end": lambda text: text.rstrip().encode(),
    "blank lines": lambda text: ("\n" + text.replace("\n", "\n\n")).encode(),
    "title": lambda text: ("Content size by time, January\n\n" + text).encode(),
    "gzip": lambda text: gzip.compress(text.encode()),
    "gzip members": lambda text: gzip.compress(text[:9].encode()) + gzip.compress(text[9:].encode()) + b"\0",
    "zstd frames": lambda text: b"".join(zstandard.compress(part.encode()) for part in (text[:9], text[9:])),
    "gzip of utf-16": lambda text: gzip.compress(text.encode("utf-16")),
}
SPELLINGS = {
    "semicolons": table(";"),
    "bars": table("|"),
    "spaces": table("  "),
    "padding": table(" , "),
    "quoted": table(quote='"'),
    "other names": table().replace("time,content,client,size", "# Time (s),Object ID,USER_ID,Size [bytes]"),
    "milliseconds": table(time=lambda row: row.time * 1000),
    "nanoseconds": table(time=lambda row: row.time * 10**9),
    "decimal commas": table(";", lambda row: f"{row.time},0"),
    "iso": table(time=lambda row: date_of(row, 9).isoformat()),
    "iso without zone": table(time=lambda row: f"{date_of(row):%Y-%m-%d %H:%M:%S}"),
    "digits only": table(time=lambda row: f"{date_of(row):%Y%m%d%H%M%S}"),
    "spreadsheet days": table(time=lambda row: f"{row.time / 86400 + 25569:.10f}"),
    "json with commas": json_lines(nginx).replace("\n", ",\n"),
    "day first": table(time=lambda row: f"{date_of(row):%d/%m/%Y %H:%M:%S}"),
    "month first": table(time=lambda row: f"{date_of(row, 9):%m/%d/%y %I:%M:%S %p %z}"),
    "date and time": "date," + table(time=lambda row: f"{date_of(row):%d.%m.%Y,%H:%M:%S}"),
    "combined": common_log(end=' "http://a/" "Agent \\"x\\" [en]" "-"'),
    "virtual host": common_log(before="example.org:443 "),
    "forwarded list": common_log(before="example.org ", after_client=", 10.8.8.8, 10.9.9.9"),
    "user with a space": common_log(user="Jo Doe"),
    "escaped bytes": common_log().replace("é", "\\xC3\\xA9"),
    "escaped bytes in json": json_lines(nginx).replace("é", "\\xC3\\xA9"),
    "date and time under other names": "Datum,"
    + table(time=lambda row: f"{date_of(row):%d.%m.%Y,%H:%M:%S}").replace("time", "Uhrzeit"),
    "time before date": "hms,"
    + table(time=lambda row: f"{date_of(row):%I:%M:%S %p,%d %b %Y}").replace("time", "date"),
    "compact date and time": "date," + table(time=lambda row: f"{date_of(row):%Y%m%d,%H%M%S}"),
    "day number and time": "date," + table(time=lambda row: f"45322,{date_of(row):%H:%M:%S}"),
    "a duration called time": "date," + table(time=lambda row: f"{date_of(row).isoformat()},0.004"),
    "total row": table() + "Total,,,48000\n",
    "quoted total row": table(";", quote='"') + '"";"Grand Total";"";"48 000"\n',
    "a longer label of totals": table() + ",Total général,,48000\n,All URLs,,48000\nTotal (4 rows),,,48000\n",
    "a compact clock under another name": "EVT_DT,"
    + table(time=lambda row: f"{date_of(row):%Y%m%d,%H%M%S}").replace("time", "EVT_TM"),
    "a clock with dots": "Pvm,"
    + table(time=lambda row: f"{date_of(row):%Y-%m-%d,%H.%M.%S}").replace("time", "Klo"),
    "newest first": "time,content,client,size\n" + "".join(table().splitlines(keepends=True)[:0:-1]),
    "json array": json.dumps([*map(nginx, ROWS)]),
    "indented json array": json.dumps([*map(nginx, ROWS)], indent=2),
    "indented json objects": "\n".join(json.dumps(nginx(row), indent=2) for row in ROWS),
    "json envelope": json.dumps(
        {"count": 4, "value": [{**nginx(row), "note": '}"{'} for row in ROWS]}, indent=1
    ),
    "a list inside each entry": json_lines(lambda row: {"spans": [{"id": 1}], **nginx(row)}),
    "a comma before the brace": json_lines(nginx).replace("}", ", }"),
    "json numbers": json_lines(Request._asdict),
    "nested json": json_lines(
        lambda row: {
            "ts": row.time,
            "request": {"uri": row.content, "remote_ip": row.client},
            "size": row.size,
        }
    ),
}


@pytest.fixture
def trace(tmp_path):
    def make(data, **columns):
        path = tmp_path / "trace"
        path.write_bytes(data.encode() if isinstance(data, str) else data)
        return Trace(path, Columns(**columns))

    return make


@pytest.mark.parametrize("saved", SAVED)
@pytest.mark.parametrize("name", TEXTS)
def test_every_format_however_it_is_saved(trace, name, saved):
    read = trace(SAVED[saved](TEXTS[name]))
    assert list(read) == ROWS
    assert read.format == name


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_spellings(trace, spelling):
    read = trace(SPELLINGS[spelling])
    assert list(read) == ROWS
    assert read.skipped.describe() == ""


@pytest.mark.parametrize("pack", [bytes, zstandard.compress])
def test_oracle_general(trace, pack):
    records = [(0, 17, 100, 2), (5, 2**64 - 1, 0, -1), (9, 17, 100, 2**63 - 1)]
    read = trace(pack(b"".join(struct.pack("<IQIq", *record) for record in records) + b"cut"))
    assert list(read) == [(0, 17, None, 100), (5, str(2**64 - 1), None, 0), (9, 17, None, 100)]
    assert (read.format, read.skipped.examples) == (
        "oracleGeneral",
        [(4, "the last record has 3 of its 24 bytes")],
    )


@pytest.mark.parametrize(
    ("text", "expected"),
    [("17", 17), ("-3", -3), (str(2**63 - 1), 2**63 - 1)]
    + [(text, text) for text in ("017", "-0", "+1", "1_0", "1e3", "1.0", "\u0661", "NA", str(2**63))],
)
def test_only_canonical_ids_are_integers(trace, text, expected):
    for data in (f"id\n1\n{text}\n", f'id\n"1"\n"{text}"\n', f'{{"id":1}}\n{{"id":"{text}"}}\n'):
        assert [request.content for request in trace(data)] == [1, expected]


def test_only_successful_gets_count_and_only_whole_bodies_have_sizes(trace):
    exchanges = ["GET 200", "GET 206", "GET 304", "GET 404", "GET 301", "GET 503", "POST 200", "HEAD 200"]
    lines = {
        "": f'h - - {STAMP} "{{0}} /a HTTP/1.1" {{1}} 70',
        "\n": "1706693400.0 1 h TCP_HIT/{1} 70 {0} /a - NONE/- -",
        "\n\n": '{{"request_method":"{0}","status":{1},"uri":"/a","bytes":70}}',
        "method,status,url,bytes\n": "{0},{1},/a,70",
    }
    for head, line in lines.items():
        read = trace(head + "\n".join(line.format(*exchange.split()) for exchange in exchanges))
        assert [request.size for request in read] == [70, None, None]
        assert (read.skipped.count, read.skipped.ignored) == (0, 5)


def test_nginx_and_apache_escapes_and_a_trailing_forwarded_field(trace):
    line = f'10.9.9.9 - - {STAMP} "GET /a%sb HTTP/1.1" 200 1 "-" "-" "10.0.0.1, 10.8.8.8"\n'
    assert [request[1:3] for request in trace(line % "\\x22" + line % '\\"')] == [('/a"b', "10.0.0.1")] * 2


@pytest.mark.parametrize(
    ("data", "columns"),
    [
        ("9;a;5\n", {"content": "2", "time": "3", "size": "1"}),
        ("weight,id,thing,when\n9,1,a,5\n", {"content": "Thing", "time": "when", "size": "weight"}),
        ("size,thing,time\n9,a,5\n", {"content": "2"}),
        ("weight,thing,when\n9,a,5\n", {"content": "2", "time": "3", "size": "1"}),
        ('{"id":1,"x":{"y":"a"},"time":5,"size":9}\n', {"content": "x.y"}),
        ("time,url,size,method,status\n5,a,9,wifi,HIT\n", {}),
        ("time_ms,url,size_kb\n5000,a,0.009\n", {}),
    ],
)
def test_columns_by_name_number_key_or_unit(trace, data, columns):
    assert list(trace(data, **columns)) == [(5, "a", None, pytest.approx(9))]


def test_a_title_that_starts_like_a_total_is_a_content(trace):
    assert [request.content for request in trace("movie,size\nTotal Recall,9\nTotal,9\n")] == ["Total Recall"]


def test_a_bare_list_of_ids(trace):
    assert list(trace("3\n/a\n3\n")) == [(None, content, None, None) for content in (3, "/a", 3)]


def test_quoted_cells_hold_separators_and_lines_and_a_stray_quote_costs_one_line(trace):
    read = trace('url,note\n"a,""b""",x\nc,"one\ntwo"\nd,"oops\ne,x\nurl,note\n,\nf,x\n')
    assert [request.content for request in read] == ['a,"b"', "c", "e", "f"]
    assert read.skipped.examples == [(5, "a quote is never closed")]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("time;id;size\n1,250;a;1.234\n2,5;a;1 000\n", [(1.25, 1234), (2.5, 1000)]),
        ("time;id;size\n1.250;a;1,234\n2.5;a;1,000,000\n", [(1.25, 1234), (2.5, 1e6)]),
        ('time,id,size\n1.250,a,"1,234"\n', [(1.25, 1234)]),
    ],
)
def test_other_values_settle_the_decimal_mark(trace, rows, expected):
    assert [(request.time, request.size) for request in trace(rows)] == expected


def test_a_later_date_settles_which_comes_first(trace):
    first, _ = trace("time,id\n01/02/2024,a\n13/02/2024,a\n")
    assert first.time == datetime(2024, 2, 1, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    ("data", "columns", "cause"),
    [
        ("", {}, "no records"),
        ("\n \n", {}, "no records"),
        ("time,content\n", {}, "holds no requests"),
        (f'h - - {STAMP} "POST /a HTTP/1.1" 200 1\n', {}, "no successful GET"),
        ("Dear reader,\nthis is no trace.\n", {}, "not a known log"),
        ("1,2,3\n4,5,6\n", {}, "add a header"),
        ("time,content\n1,a\n", {"size": "weight"}, "no column 'weight' for the size"),
        ("time,content\n1,a\n", {"size": "0"}, "no column '0'"),
        ("time,content\n1,a\n", {"content": "3"}, "no column '3'"),
        ('{"a":1}\n', {}, "line 1: no key"),
        ('{"a":' * 50_000, {}, "not a JSON object"),
        ("[" + '{"url":"a"},' * 10**5, {}, "one JSON object a line"),
        (common_log(), {"content": "2"}, "no columns to choose"),
        ("time,id\n1,a\nx,b\ny,c\n", {}, "mostly unreadable.*line 3: the time 'x'"),
        ("time,id\n01/02/2024 10:00,a\n", {}, "line 2.*day or the month"),
        ("time;id\n1,234;a\n", {}, "line 2.*thousands or decimals"),
        ("id\n" + "x" * 2**21, {}, "line 2: longer than the limit"),
        (bytes(range(256)) * 4, {}, "binary"),
        (b"PK\x03\x04" + bytes(99), {}, "zip or Excel"),
        (gzip.compress(table().encode())[:-9], {}, "cut short"),
        (zstandard.compress(table().encode())[:-9], {}, "cut short"),
        (gzip.compress(table().encode())[:-8] + bytes(8), {}, "cannot unpack"),
        (gzip.compress(b"x" * 2**22), {}, "longer than the limit"),
        (zstandard.compress(b"\n" * 2**25), {}, "unpacks to over 500 times"),
    ],
    ids=lambda value: "bytes" if isinstance(value, bytes) else ascii(value)[:30],  # gzip stamps the time.
)
def test_refusals_name_the_cause(trace, data, columns, cause):
    with pytest.raises(InputError, match=cause):
        list(trace(data, **columns))
