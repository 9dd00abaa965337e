"""Lists what an HLS playlist refers to (RFC 8216). It fetches nothing."""

from collections.abc import Iterator

import m3u8

from sbs_cell.announce.renditions import Choice, Rendition

_GROUPS = ("audio", "video", "subtitles")


def references(text: str, choice: Choice) -> Iterator[tuple[str, bool]]:
    """Yield each URI as the playlist has it, and whether it is another playlist."""
    playlist = m3u8.loads(text)
    variants = playlist.playlists
    offered = [
        Rendition(variant.stream_info.bandwidth or 0, (variant.stream_info.resolution or (None, None))[1])
        for variant in variants
    ]
    groups = set()
    for index in choice.pick(offered):
        yield variants[index].uri, True
        groups |= {(kind, getattr(variants[index].stream_info, kind)) for kind in _GROUPS}
    for media in playlist.media:
        if media.uri and ((media.type or "").lower(), media.group_id) in groups:
            yield media.uri, True
    for segment in playlist.segments:
        # Any other kind of key comes from a licence server.
        if segment.key and segment.key.uri and segment.key.keyformat in (None, "identity"):
            yield segment.key.uri, False
        if segment.init_section:
            yield segment.init_section.uri, False
        if segment.uri and not segment.gap_tag:
            yield segment.uri, False
