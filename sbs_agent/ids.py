"""What may name a content."""

from typing import Annotated

from msgspec import Meta

MAX_ID_LENGTH = 8192

ContentId = Annotated[int, Meta(ge=-(2**63))] | Annotated[str, Meta(max_length=MAX_ID_LENGTH)]
