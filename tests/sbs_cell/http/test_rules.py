"""The pure rules, against cases worked out from RFC 9110, 9111, 9213 and 5861."""

from email.utils import formatdate

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from multidict import CIMultiDict

from sbs_cell.http import fields, freshness, ranges, rules, variants
from sbs_cell.http.entry import by_chunk
from sbs_cell.http.messages import OriginHead, Request
from sbs_cell.http.targets import target_of

NOW = 1_700_000_000


def dated(offset):
    return formatdate(NOW + offset, usegmt=True)


def head(text):
    return CIMultiDict(line.split(": ", 1) for line in text.split("|") if line)


def get(text=""):
    return Request("GET", "/a", head(text))


def entry_for(text, request="", status=200, delay=0):
    response = OriginHead(status, head(f"Content-Length: 100|Accept-Ranges: bytes|{text}"), NOW - delay, NOW)
    return rules.describe(get(request), response, "nonce", True)[0]


@pytest.mark.parametrize(
    ("asked", "status", "answered", "stored"),
    [
        ("", 200, "Cache-Control: max-age=1", True),
        ("", 200, "Cache-Control: max-age=1, PRIVATE", False),
        ("", 200, 'Cache-Control: max-age=1, private="x"', False),
        ("", 200, "Cache-Control: max-age=1|Cache-Control: no-store", False),
        ("", 200, 'Cache-Control: x="private, no-store", max-age=1', True),
        ("", 200, "Cache-Control: public, max-age=1|Set-Cookie: a=b", False),
        ("", 200, "Cache-Control: max-age=1|Vary: a, *", False),
        ("", 200, "Cache-Control: max-age=1|CDN-Cache-Control: private", False),
        ("", 200, "Cache-Control: no-store|CDN-Cache-Control: max-age=1", False),
        ("Cache-Control: no-store", 200, "Cache-Control: max-age=1", False),
        ("Authorization: x", 200, "Cache-Control: max-age=1", False),
        ("Authorization: x", 200, "Cache-Control: s-maxage=1", False),
        ("Authorization: x", 200, "Cache-Control: public, max-age=1", True),
        ("", 200, "", False),
        ("", 404, 'ETag: "a"', True),
        ("", 500, 'ETag: "a"', False),
        ("", 599, "Cache-Control: max-age=1", True),
        ("", 599, "Cache-Control: max-age=1, must-understand", False),
        ("", 416, "Cache-Control: max-age=1", False),
        ("Cookie: a=b", 200, f"Last-Modified: {dated(-1000)}", False),
        ("X-Api-Key: k", 200, f"Last-Modified: {dated(-1000)}", False),
        ("Cookie: a=b", 200, "Cache-Control: max-age=1", True),
    ],
)
def test_what_may_be_stored(asked, status, answered, stored):
    assert rules.storable(get(asked), status, OriginHead(status, head(answered), NOW, NOW)) is stored


@pytest.mark.parametrize(
    ("text", "remaining"),
    [
        ("Cache-Control: max-age=60", 60),
        ("Cache-Control: max-age=60, s-maxage=10", 10),
        (f"Cache-Control: max-age=60|Expires: {dated(5)}", 60),
        (f"Date: {dated(100)}|Expires: {dated(130)}", 30),
        (f"Date: {dated(-20)}|Cache-Control: max-age=60", 40),
        ("Cache-Control: max-age=60|Age: 15, 40", 45),
        ("Cache-Control: max-age=60|Age: soon", 60),
        ("Cache-Control: max-age=-1", 0),
        ("Cache-Control: max-age=" + "9" * 5000, 2**31),
        (f"Expires: 0|Last-Modified: {dated(-1000)}", 0),
        (f"Expires: {dated(50).replace('GMT', 'UTC')}", 0),
        (f"Last-Modified: {dated(-1000)}", 100),
        (f"Last-Modified: {dated(-(10**8))}", 86_400),
        ("Cache-Control: max-age=60|CDN-Cache-Control: max-age=5", 5),
        ('Cache-Control: max-age=60|CDN-Cache-Control: max-age="5"', 60),
    ],
)
def test_how_long_a_reply_is_fresh(text, remaining):
    entry = entry_for(text)
    assert entry.freshness.remaining(NOW) == remaining
    assert freshness.reusable(entry.freshness, get(), NOW + remaining - 0.5) is (remaining > 0)
    assert not freshness.reusable(entry.freshness, get(), NOW + remaining)


def test_age_includes_the_time_that_the_reply_took():
    assert entry_for("Age: 10", delay=3).freshness.age(NOW + 5) == 18


def test_the_three_forms_of_a_date_are_one_moment():
    forms = "Sun, 06 Nov 1994 08:49:37 GMT", "Sunday, 06-Nov-94 08:49:37 GMT", "Sun Nov  6 08:49:37 1994"
    assert set(map(fields.date, forms)) == {784_111_777}


@pytest.mark.parametrize(
    ("control", "wish", "age", "reused"),
    [
        ("", "Cache-Control: no-cache", 1, False),
        ("", "Pragma: no-cache", 1, False),
        ("", "Pragma: no-cache|Cache-Control: max-age=50", 1, True),
        ("", "Cache-Control: max-age=0", 0, False),
        ("", "Cache-Control: min-fresh=30", 40, False),
        ("", "Cache-Control: max-stale=30", 80, True),
        ("", "Cache-Control: max-stale=30", 95, False),
        ("", "Cache-Control: max-stale", 10**6, True),
        (", must-revalidate", "Cache-Control: max-stale", 61, False),
        (", no-cache", "", 1, False),
    ],
)
def test_a_user_may_ask_for_fresher_or_staler(control, wish, age, reused):
    assert (
        freshness.reusable(entry_for(f"Cache-Control: max-age=60{control}").freshness, get(wish), NOW + age)
        is reused
    )


@pytest.mark.parametrize(
    ("control", "age", "on_error", "disconnected"),
    [
        ("max-age=60", 100, False, True),
        ("max-age=60, stale-if-error=50", 100, True, True),
        ("max-age=60, stale-if-error=30", 100, False, False),
        ("max-age=60, stale-if-error=50, must-revalidate", 100, False, False),
        ("s-maxage=60", 100, False, False),
        ("max-age=60, no-cache", 1, False, False),
    ],
)
def test_when_a_stale_reply_stands_in(control, age, on_error, disconnected):
    entry = entry_for(f"Cache-Control: {control}")
    assert [freshness.reusable_on_error(entry.freshness, get(), NOW + age, cut) for cut in (False, True)] == [
        on_error,
        disconnected,
    ]


@pytest.mark.parametrize(
    ("text", "divisible"),
    [
        ('ETag: "a"', True),
        (f'ETag: W/"a"|Date: {dated(0)}|Last-Modified: {dated(-100)}', False),
        (f"Date: {dated(0)}|Last-Modified: {dated(-1)}", True),
        (f"Date: {dated(0)}|Last-Modified: {dated(0)}", False),
        ("", False),
    ],
)
def test_only_a_strong_validator_lets_parts_be_joined(text, divisible):
    assert entry_for(text).divisible is divisible


def test_one_tag_on_two_codings_is_two_versions():
    assert entry_for('ETag: "a"').version != entry_for('ETag: "a"|Content-Encoding: gzip').version


def test_variants_match_but_for_spelling():
    entry = entry_for("Vary: Accept-Encoding, X", "Accept-Encoding: gzip, br|X: 1")
    assert variants.matches(entry, get("X: 1|accept-encoding: GZIP|Accept-Encoding: br|Other: 2"))
    assert not variants.matches(entry, get("Accept-Encoding: gzip, br"))
    assert not variants.matches(entry, get("Accept-Encoding: gzip, br|X: 1|Connection: X"))


@pytest.mark.parametrize(
    ("coding", "before", "now", "suits"),
    [
        ("", "gzip, br", "identity", True),
        ("", "gzip, br", "gzip, deflate, br, zstd", True),
        ("", "identity", "gzip", False),
        ("|Content-Encoding: gzip", "gzip, deflate, br", "gzip", True),
        ("|Content-Encoding: gzip", "gzip", "gzip, br", False),
        ("|Content-Encoding: gzip", "gzip", "gzip;q=0", False),
        ("|Content-Encoding: br", "gzip, br", "gzip", False),
    ],
)
def test_a_coding_is_shared_only_with_users_who_would_have_got_it(coding, before, now, suits):
    entry = entry_for(f"Vary: Accept-Encoding{coding}", f"Accept-Encoding: {before}")
    assert variants.matches(entry, get(f"Accept-Encoding: {now}")) is suits


def test_a_users_secrets_are_not_kept_for_prefetching():
    entry = entry_for("Vary: Cookie", "Cookie: session=secret")
    assert entry.selecting is None
    assert "secret" not in repr(entry)


def test_a_304_updates_fields_but_not_those_that_describe_the_bytes():
    old = entry_for('ETag: "a"|X: 1|Y: 1|Cache-Control: max-age=1')
    news = head('ETag: "a"|X: 2|Content-Length: 5|Content-Encoding: gzip|Cache-Control: max-age=50|Age: 5')
    new = rules.freshened(old, get(), OriginHead(304, news, NOW + 9, NOW + 9))
    assert (new.headers["X"], new.headers["Y"], new.length, new.version) == ("2", "1", 100, old.version)
    assert "Content-Encoding" not in new.headers
    assert new.freshness.remaining(NOW + 9) == 45
    assert rules.freshened(old, get(), OriginHead(304, head('ETag: "b"'), NOW, NOW)) is None


@pytest.mark.parametrize(
    ("value", "spans"),
    [
        ("bytes=0-0", [(0, 1)]),
        ("Bytes=90-", [(90, 100)]),
        ("bytes=-10", [(90, 100)]),
        ("bytes=-500", [(0, 100)]),
        ("bytes=50-999, ,0-4", [(50, 100), (0, 5)]),
        ("bytes=0-60,50-70,0-", [(0, 100)]),
        ("bytes=100-,-0", []),
        ("bytes=5-4", None),
        ("bytes=a-b", None),
        ("items=0-1", None),
    ],
)
def test_ranges(value, spans):
    specs = ranges.parse(value)
    assert (specs and ranges.resolve(specs, 100)) == spans


@settings(derandomize=True, deadline=None)
@given(st.integers(1, 7_000_000), st.floats(0, 1), st.floats(0, 1))
def test_the_stripes_of_a_span_are_the_fewest_that_hold_it(length, one, other):
    response = OriginHead(200, head(f'Content-Length: {length}|Accept-Ranges: bytes|ETag: "a"'), NOW, NOW)
    entry = rules.describe(get(), response, "", True)[0]
    start, last = sorted(int(share * (length - 1)) for share in (one, other))
    position = start
    for chunk, span in by_chunk((start, last + 1)):
        stripes = entry.stripes(chunk, span)
        ((low, high),) = entry.spans(chunk, stripes)
        assert 0 <= span[0] - low < entry.cut(chunk).stripe > high - span[1] >= 0
        assert entry.spans(chunk, stripes, span) == [(position, span[1])]
        position = span[1]
    assert position == last + 1


@pytest.mark.parametrize(
    ("text", "target"),
    [
        ("/a%2fb?c=%41", "/a%2fb?c=%41"),
        ("http://elsewhere.test:1/a?b", "/a?b"),
        ("https://cdn.test?b#c", "/?b"),
        ("/caf\xe9 x", "/caf%C3%A9%20x"),
        ("elsewhere.test:443", None),
        ("*", None),
    ],
)
def test_a_target_is_a_path_and_query(text, target):
    assert target_of(text) == target
