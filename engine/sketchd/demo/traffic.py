"""Open connections between the hosts of a data centre, and a worm that comes and goes."""

import time
from collections import deque
from collections.abc import Iterator
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sketchd.native import Floats, Ints

#: Each kind of client talks to one kind of server, so the matrix is close to rank 3.
SERVICES = (("web", "api", 0.42), ("api", "db", 0.33), ("batch", "store", 0.25))
_CLIENTS, _SERVERS, _SITES = 1000, 700, ("fra", "iad", "sin")
#: Each minute, this many connections open. They close two hours later.
_PER_MINUTE, HISTORY_MINUTES = 20_000, 120
_WORM_PER_MINUTE = 3000
_PER_MESSAGE = 5000


def _names(kinds: list[str], count: int) -> Any:
    names = [f"{kind}-{i:03}.{_SITES[i % len(_SITES)]}" for kind in kinds for i in range(count)]
    return np.array(names, object)


CLIENTS = _names([client for client, _, _ in SERVICES], _CLIENTS)
SERVERS = _names([server for _, server, _ in SERVICES], _SERVERS)


class Update(msgspec.Struct, gc=False):
    time: int
    event: str
    client: str
    server: str
    connections: int


class Changes(NamedTuple):
    """Connections opened (+) or closed (−), by each host's place in CLIENTS and SERVERS.

    `time` is in epoch seconds.
    """

    time: int
    clients: Ints
    servers: Ints
    counts: Ints

    def closed(self, time: int) -> "Changes":
        return self._replace(time=time, counts=-self.counts)

    def messages(self) -> Iterator[bytes]:
        """Each is a JSON list of updates."""
        times, events = repeat(self.time), repeat("open" if self.counts[0] > 0 else "close")
        for start in range(0, len(self.counts), _PER_MESSAGE):
            clients, servers, counts = (part[start : start + _PER_MESSAGE] for part in self[1:])
            columns = CLIENTS[clients], SERVERS[servers], counts.tolist()
            yield msgspec.json.encode(list(map(Update, times, events, *columns)))


class Traffic:
    """Traffic, a minute at a time.

    Args:
        minutes: How many will follow the history. The last of them is the present one.
    """

    def __init__(self, minutes: int) -> None:
        self._rng = rng = np.random.default_rng(0)
        #: The start of the latest minute, in epoch seconds.
        self.time = 60 * (int(time.time() // 60) - minutes - HISTORY_MINUTES)
        self._popularity = [(self._zipf(_CLIENTS), self._zipf(_SERVERS)) for _ in SERVICES]
        self._open: deque[Changes] = deque()
        self._worm: list[Changes] = []
        # A web server reaches for the databases, which it otherwise never does.
        self._infected = int(np.argsort(self._popularity[0][0])[-20])
        self._targets = rng.permutation(_falling(_SERVERS, 0.7))

    @property
    def infected(self) -> str:
        return str(CLIENTS[self._infected])

    def minutes(self, count: int, *, has_worm: bool = False) -> Iterator[Changes]:
        """The changes of the next minutes. The worm's connections stay open until it is gone."""
        for _ in range(count):
            self.time += 60
            self._open.append(self._usual())
            yield self._open[-1]
            if len(self._open) > HISTORY_MINUTES:
                yield self._open.popleft().closed(self.time)
            if has_worm:
                servers = _SERVERS + self._rng.choice(_SERVERS, _WORM_PER_MINUTE, p=self._targets)
                self._worm.append(self._summed(np.full_like(servers, self._infected), servers))
                yield self._worm[-1]
            while self._worm and not has_worm:
                yield self._worm.pop().closed(self.time)

    def _usual(self) -> Changes:
        rng, parts = self._rng, []
        for i, (by_client, by_server) in enumerate(self._popularity):
            count = round(_PER_MINUTE * SERVICES[i][2])
            clients = i * _CLIENTS + rng.choice(_CLIENTS, count, p=by_client)
            servers = i * _SERVERS + rng.choice(_SERVERS, count, p=by_server)
            parts.append((clients, servers))
        return self._summed(*map(np.concatenate, zip(*parts, strict=True)))

    def _summed(self, clients: Ints, servers: Ints) -> Changes:
        """One update for each pair of hosts, as a flow exporter would send."""
        pairs, counts = np.unique(clients * len(SERVERS) + servers, return_counts=True)
        return Changes(self.time, *np.divmod(pairs, len(SERVERS)), counts)

    def _zipf(self, count: int) -> Floats:
        return self._rng.permutation(_falling(count, 0.6))


def _falling(count: int, power: float) -> Floats:
    weights = np.arange(1.0, count + 1) ** -power
    return np.asarray(weights / weights.sum())
