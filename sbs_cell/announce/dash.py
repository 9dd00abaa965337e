"""Lists the segments of a DASH manifest (ISO/IEC 23009-1). It fetches nothing."""

import math
import re
from collections.abc import Iterator, Sequence
from datetime import datetime
from fractions import Fraction
from typing import Any
from urllib.parse import urljoin

import isodate
from defusedxml.minidom import parseString
from mpegdash.nodes import MPEGDASH

from sbs_cell.announce.renditions import Choice, Rendition

_IDENTIFIER = re.compile(r"\$(?:(RepresentationID|Number|Bandwidth|Time)(?:%0(\d\d?)d)?)?\$")


def references(data: bytes, url: str, choice: Choice) -> Iterator[tuple[str, bool]]:
    """Yield each segment's URL, and False since none is a manifest. Raises `ValueError` if it is unfit."""
    # The library's own loader would open a text that looks like a URL or a file name, and expand entities.
    root = parseString(data).documentElement  # type: ignore[arg-type]  # It takes bytes too.
    if root is None or root.localName != "MPD":
        raise ValueError("it is neither an HLS playlist nor a DASH manifest")
    manifest = MPEGDASH()
    manifest.parse(root)
    if manifest.type == "dynamic":
        raise ValueError("it is a live stream, whose segments do not exist yet")
    for period, seconds in zip(manifest.periods or (), _lengths(manifest), strict=True):
        sets = period.adaptation_sets or ()
        streams = [(period, group, each) for group in sets for each in group.representations or ()]
        video = [levels for levels in streams if _is_video(*levels[1:])]
        offered = [Rendition(each.bandwidth or 0, each.height or group.height) for _, group, each in video]
        others = [levels for levels in streams if not _is_video(*levels[1:])]
        for levels in [*map(video.__getitem__, choice.pick(offered)), *others]:
            base = url
            for level in (manifest, *levels):
                if level.base_urls:
                    base = urljoin(base, (level.base_urls[0].base_url_value or "").strip())
            for name in _segments(levels, seconds):
                yield urljoin(base, name), False


def _is_video(group: Any, representation: Any) -> bool:
    kind = group.content_type or representation.mime_type or group.mime_type or ""
    return kind.startswith("video")


def _lengths(manifest: Any) -> list[Fraction | None]:
    """Return the seconds that each period lasts, where the manifest says."""
    periods = manifest.periods or []
    ends = [*(period.start for period in periods[1:]), manifest.media_presentation_duration]
    lengths: list[Fraction | None] = []
    start = Fraction(0)
    for period, end in zip(periods, ends, strict=False):
        start = _seconds(period.start) if period.start else start
        length = _seconds(period.duration) if period.duration else _seconds(end) - start if end else None
        lengths.append(length)
        start += length or 0
    return lengths


def _seconds(text: str) -> Fraction:
    duration = isodate.parse_duration(text)
    if isinstance(duration, isodate.Duration):
        duration = duration.totimedelta(datetime(2000, 1, 1))
    return Fraction(str(duration.total_seconds()))


def _inherited(elements: Sequence[Any], name: str, default: Any = None) -> Any:
    """Return an attribute from the lowest level that has it."""
    values = (getattr(element, name) for element in reversed(elements))
    return next((value for value in values if value is not None), default)


def _segments(levels: Sequence[Any], seconds: Fraction | None) -> Iterator[str]:
    """Yield a representation's segments, relative to its base URL. An empty name is that URL itself."""
    templates = [level.segment_templates[0] for level in levels if level.segment_templates]
    lists = [level.segment_lists[0] for level in levels if level.segment_lists]
    bases = [level.segment_bases[0] for level in levels if level.segment_bases]
    for name in ("initializations", "representation_indexes"):
        for element in _inherited(templates or lists or bases, name, ()):
            yield element.source_url or ""
    if templates:
        values = {"RepresentationID": levels[-1].id, "Bandwidth": levels[-1].bandwidth}
        if first := _inherited(templates, "initialization"):
            yield _filled(first, values)
        last = _inherited(templates, "end_number", math.inf)
        for number, time in enumerate(_times(templates, seconds), _inherited(templates, "start_number", 1)):
            if number > last:
                break
            yield _filled(_inherited(templates, "media", ""), {**values, "Number": number, "Time": time})
    elif lists:
        yield from (segment.media or "" for segment in _inherited(lists, "segment_urls", ()))
    else:
        yield ""


def _times(templates: Sequence[Any], seconds: Fraction | None) -> Iterator[int]:
    """Yield the time at which each segment starts, in the template's own units."""
    offset = _inherited(templates, "presentation_time_offset", 0)
    end = None if seconds is None else offset + math.ceil(seconds * _inherited(templates, "timescale", 1))
    if timelines := _inherited(templates, "segment_timelines"):
        steps = timelines[0].Ss or []
        time = 0
        for step, following in zip(steps, [*steps[1:], None], strict=False):
            time = time if step.t is None else step.t
            repeats = step.r or 0
            until = (
                time + (repeats + 1) * (step.d or 0) if repeats >= 0 else following.t if following else end
            )
            starts = _starts(time, until, step.d)
            yield from starts
            time = starts[-1] + step.d if starts else time
    elif duration := _inherited(templates, "duration"):
        yield from _starts(offset, end, duration)
    else:
        yield offset


def _starts(start: int, end: int | None, duration: int | None) -> range:
    if end is None or not duration or duration < 0:
        raise ValueError("it does not say how long its segments or its period last")
    return range(start, end, duration)


def _filled(template: str, values: dict[str, Any]) -> str:
    return _IDENTIFIER.sub(
        lambda found: str(values.get(found[1], "")).zfill(int(found[2] or 0)) if found[1] else "$", template
    )
