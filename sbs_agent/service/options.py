"""How an agent is deployed."""

from collections.abc import Sequence
from dataclasses import dataclass

from sbs_agent.errors import InputError
from sbs_agent.files import PathLike
from sbs_agent.wire import endpoints
from sbs_agent.wire.messages import DEFAULT_ENDPOINT


@dataclass(frozen=True, kw_only=True)
class Options:
    """Each field is the `sbs-agent run` flag of the same name; docs/guides/agent.md explains them."""

    bind: str = DEFAULT_ENDPOINT
    subscribe: Sequence[str] = ()
    publish: str | None = None
    interval: float | None = None
    stale_after: float | None = None
    state: PathLike | None = None
    save_every: float = 10.0
    key: PathLike | None = None
    client_keys: Sequence[PathLike] = ()
    admin_keys: Sequence[PathLike] = ()
    insecure: bool = False
    metrics: str | None = None

    def __post_init__(self) -> None:
        for name in ("subscribe", "client_keys", "admin_keys"):
            if isinstance(getattr(self, name), str) or not isinstance(getattr(self, name), Sequence):
                object.__setattr__(self, name, [getattr(self, name)])
        for name in ("interval", "stale_after", "save_every"):
            seconds = getattr(self, name)
            if seconds is not None and not 1e-3 <= seconds <= 1e9:
                raise InputError(f"--{name.replace('_', '-')} must be from 0.001 to 1e9 seconds")
        if self.interval and not self.publish:
            raise InputError("--interval needs --publish, or its decisions would go nowhere")
        if bool(self.key) != bool(self.client_keys or self.admin_keys):
            raise InputError("CURVE needs both --key and a list of clients: --client-keys or --admin-keys")
        for endpoint in filter(None, (self.bind, self.publish, *self.subscribe)):
            if not (endpoints.is_local(endpoint) or self.key or self.insecure):
                raise InputError(f"{endpoint} is not loopback: give --key and --client-keys, or --insecure")
        if self.metrics and not (endpoints.is_local(f"tcp://{self.metrics_address}") or self.insecure):
            raise InputError(f"--metrics {self.metrics} is plain HTTP and not loopback: it needs --insecure")

    @property
    def metrics_address(self) -> str:
        """HOST:PORT, where a bare port means loopback."""
        host, port = endpoints.host_and_port("--metrics", str(self.metrics))
        return f"[{host}]:{port}" if ":" in host else f"{host}:{port}"
