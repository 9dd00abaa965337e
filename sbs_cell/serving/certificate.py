"""The certificate with which a cell or a gateway serves TLS, which can be renewed while it runs."""

import ssl
from pathlib import Path

from sbs_agent import InputError


class Certificate:
    """A PEM chain, and its `key` if that is in another file. `context` always serves the last good one."""

    def __init__(self, chain: Path, key: Path | None) -> None:
        self._chain = chain
        self._key = key
        self._current = self.context = self._load()
        self.context.sni_callback = self._choose  # OpenSSL calls it even for a client that names no server.

    def reload(self) -> None:
        """Read the files again. Raises `InputError` if they cannot be used."""
        self._current = self._load()

    def _choose(self, connection: ssl.SSLSocket | ssl.SSLObject, name: str | None, _: object) -> None:
        connection.context = self._current

    def _load(self) -> ssl.SSLContext:
        context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
        try:
            context.load_cert_chain(self._chain, self._key, password="")
        except ssl.SSLError:
            reason = "it is not a PEM chain with its unencrypted key"
            raise InputError(f"cannot use the certificate {self._chain}: {reason}") from None
        except OSError as error:
            raise InputError(f"cannot use the certificate {self._chain}: {error.strerror}") from None
        return context
