"""What URLs, lists and manifests stand for. Nothing here opens a socket."""

import pytest

from sbs_agent import InputError
from sbs_cell.announce import inputs, manifests
from sbs_cell.announce.manifests import Expansion
from sbs_cell.announce.renditions import Choice

MASTER = """#EXTM3U
#EXT-X-MEDIA:TYPE=AUDIO,GROUP-ID="a",NAME="en",URI="en.m3u8"
#EXT-X-STREAM-INF:BANDWIDTH=500000,RESOLUTION=640x360
low.m3u8
#EXT-X-STREAM-INF:BANDWIDTH=3000000,RESOLUTION=1280x720,AUDIO="a"
high.m3u8
"""
MPD = """<MPD mediaPresentationDuration="PT5S"><BaseURL>d/</BaseURL><Period>
<AdaptationSet contentType="video">
<SegmentTemplate duration="2" initialization="$RepresentationID$.i" media="$RepresentationID$-$Number%02d$"/>
<Representation id="lo" bandwidth="1" height="1"/><Representation id="hi" bandwidth="2" height="2"/>
</AdaptationSet><AdaptationSet contentType="audio"><Representation id="a"><SegmentTemplate media="t$Time$">
<SegmentTimeline><S t="0" d="1" r="1"/><S d="2" r="-1"/></SegmentTimeline></SegmentTemplate></Representation>
<Representation id="b"><BaseURL>one.mp4</BaseURL></Representation></AdaptationSet></Period></MPD>"""


class Files(dict):
    async def content_type(self, host, target):
        return ""

    async def read(self, host, target, most):
        return self[target].encode()


def playlist(*segments):
    return "#EXTM3U\n" + "".join(f"#EXTINF:2,\n{segment}\n" for segment in segments)


async def expand(files, renditions="all"):
    expansion = Expansion(Files(files), Choice(renditions))
    await expansion.add(f"https://cdn.example{next(iter(files))}")
    return [target for target, is_manifest in expansion.targets.items() if not is_manifest], expansion.failed


@pytest.mark.parametrize(
    ("renditions", "names"),
    [("all", "low high en"), ("720p", "high en"), ("lowest", "low"), ("1Mbit", "low")],
)
async def test_the_operator_picks_renditions(renditions, names):
    files = {"/m.m3u8": MASTER} | {f"/{name}.m3u8": playlist(f"{name}.ts") for name in ("low", "high", "en")}
    assert await expand(files, renditions) == ([f"/{name}.ts" for name in names.split()], {})
    with pytest.raises(InputError, match="360p at 500kbit"):
        await expand(files, "1080p")


async def test_dash_templates_timelines_and_single_files():
    names = ["hi.i", "hi-01", "hi-02", "hi-03", "t0", "t1", "t2", "t4", "one.mp4"]
    assert await expand({"/m.mpd": MPD}, "highest") == ([f"/d/{name}" for name in names], {})


async def test_a_manifest_cannot_name_another_host_or_the_fleets_routes():
    foreign = ["https://other.example/a", "file:///a", "https://cdn.example/.sbs/v1"]
    targets, failed = await expand({"/v/m.m3u8": playlist("../../a.ts", "//cdn.example/b.ts", *foreign)})
    assert (targets, list(failed)) == (["/a.ts", "/b.ts"], foreign)


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        (MPD.replace("PT5S", "P9999D"), "more than 50,000 segments"),
        ('<!DOCTYPE a [<!ENTITY b "c">]>' + MPD, "EntitiesForbidden"),
        (MPD.replace("<MPD", '<MPD type="dynamic"'), "live stream"),
        ("Not found", "neither"),
    ],
    ids=["long", "entities", "live", "text"],
)
async def test_an_unfit_manifest_fails_with_its_cause(text, reason, monkeypatch):
    monkeypatch.setattr(manifests, "MAX_REFERENCES", 100)
    targets, failed = await expand({"/m.mpd": text})
    assert (targets, reason in failed["/m.mpd"]) == ([], True)


async def test_manifests_nest_only_so_deep():
    files = {f"/{n}.m3u8": f"#EXTM3U\n#EXT-X-STREAM-INF:BANDWIDTH=1\n{n + 1}.m3u8\n" for n in range(5)}
    assert await expand(files) == ([], {"/3.m3u8": "manifests are nested more than 3 deep"})


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_list_reads_the_same_however_it_was_saved(tmp_path, encoding):
    (file := tmp_path / "list").write_bytes("/é \r\n\r\n# note\r/b".encode(encoding))
    assert inputs.urls_of([], file) == ["/é", "/b"]
    file.write_text("/a\nb\n")
    with pytest.raises(InputError, match="line 2"):
        inputs.urls_of([], file)


def test_times():
    assert inputs.period_of("1970-01-01T03:00+01:00", "01:00", 0.0) == (7200, 90_000)
    with pytest.raises(InputError, match="--from"):
        inputs.period_of("soon", None, 0.0)
