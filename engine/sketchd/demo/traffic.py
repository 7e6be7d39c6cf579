"""Open connections between the hosts of a data centre, and a worm that comes and goes."""

from collections import deque
from collections.abc import Iterator
from typing import Any, NamedTuple

import msgspec
import numpy as np

from sketchd.native import Floats, Ints

#: Each kind of client talks to one kind of server, so the matrix is close to rank 3.
SERVICES = (("web", "api", 0.42), ("api", "db", 0.33), ("batch", "store", 0.25))
_CLIENTS, _SERVERS, _SITES = 1000, 700, ("fra", "iad", "sin")
#: Connections open together in cohorts, and a cohort lasts until it is the oldest.
_COHORTS, _COHORT = 150, 20_000
_WORM_CONNECTIONS = 30_000
_PER_MESSAGE = 5000


def _names(kinds: list[str], count: int) -> Any:
    names = [f"{kind}-{i:03}.{_SITES[i % len(_SITES)]}" for kind in kinds for i in range(count)]
    return np.array(names, object)


CLIENTS = _names([client for client, _, _ in SERVICES], _CLIENTS)
SERVERS = _names([server for _, server, _ in SERVICES], _SERVERS)


class Update(msgspec.Struct, gc=False):
    src: str
    dst: str
    n: int


class Changes(NamedTuple):
    """Connections opened (+) or closed (−), by each host's place in CLIENTS and SERVERS."""

    clients: Ints
    servers: Ints
    counts: Ints

    def closed(self) -> "Changes":
        return self._replace(counts=-self.counts)

    def messages(self) -> Iterator[bytes]:
        """Each is a JSON list of updates."""
        for start in range(0, len(self.counts), _PER_MESSAGE):
            clients, servers, counts = (column[start : start + _PER_MESSAGE] for column in self)
            updates = map(Update, CLIENTS[clients], SERVERS[servers], counts.tolist())
            yield msgspec.json.encode(list(updates))


class Traffic:
    def __init__(self, seed: int = 0) -> None:
        self._rng = rng = np.random.default_rng(seed)
        self._popularity = [(self._zipf(_CLIENTS), self._zipf(_SERVERS)) for _ in SERVICES]
        self._cohorts: deque[Changes] = deque()
        self._worm: deque[Changes] = deque()
        # A few web servers reach for the databases, which they otherwise never do.
        self._infected = rng.choice(_CLIENTS, 12, replace=False)
        self._victims = _SERVERS + rng.choice(_SERVERS, 25, replace=False)

    def opening(self) -> Changes:
        """All that is open when the demo begins."""
        self._cohorts.extend(self._cohort() for _ in range(_COHORTS))
        return _summed(*self._cohorts)

    def second(self, worm: float) -> Changes:
        """The next second's changes. `worm` is the strength that the worm reaches, up to 1."""
        self._cohorts.append(self._cohort())
        changes = [self._cohorts[-1], self._cohorts.popleft().closed()]
        changes += [earlier.closed() for earlier in self._worm]
        self._worm.clear()
        if count := round(worm * _WORM_CONNECTIONS):
            clients = self._rng.choice(self._infected, count, p=_falling(len(self._infected), 1))
            servers = self._rng.choice(self._victims, count, p=_falling(len(self._victims), 1))
            self._worm.append(Changes(clients, servers, np.ones(count, np.int64)))
        return _summed(*changes, *self._worm)

    def _cohort(self) -> Changes:
        rng, parts = self._rng, []
        for i, (by_client, by_server) in enumerate(self._popularity):
            count = round(_COHORT * SERVICES[i][2])
            clients = i * _CLIENTS + rng.choice(_CLIENTS, count, p=by_client)
            servers = i * _SERVERS + rng.choice(_SERVERS, count, p=by_server)
            parts.append((clients, servers, np.ones(count, np.int64)))
        return Changes(*map(np.concatenate, zip(*parts, strict=True)))

    def _zipf(self, count: int) -> Floats:
        return self._rng.permutation(_falling(count, 0.6))


def _falling(count: int, power: float) -> Floats:
    weights = np.arange(1.0, count + 1) ** -power
    return np.asarray(weights / weights.sum())


def _summed(*parts: Changes) -> Changes:
    """One update for each pair of hosts, as a flow exporter would send."""
    clients, servers, counts = map(np.concatenate, zip(*parts, strict=True))
    pairs, codes = np.unique(clients * len(SERVERS) + servers, return_inverse=True)
    totals = np.bincount(codes, counts).astype(np.int64)
    clients, servers = np.divmod(pairs[totals != 0], len(SERVERS))
    return Changes(clients, servers, totals[totals != 0])
