"""The answers from the whole matrix, by SciPy, for the sketches to be held against."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds

from sketchd.demo.traffic import CLIENTS, SERVERS, SERVICES, Changes
from sketchd.output.estimate import Estimate
from sketchd.output.fields import number_at

# Two 4-byte host numbers and an 8-byte count, with nothing for the names or for a way to update.
_ENTRY_BYTES = 16


class Comparison(NamedTuple):
    sketch: str
    question: str
    estimate: float | None
    exact: float
    memory_bytes: int
    exact_bytes: int


class Exact:
    def __init__(self) -> None:
        self._matrix = sparse.csr_array((len(CLIENTS), len(SERVERS)))
        self._unsummed: list[Changes] = []
        self.updates = 0

    def add(self, changes: Changes) -> None:
        self._unsummed.append(changes)
        self.updates += len(changes.counts)

    def compare(self, estimates: Mapping[str, Estimate]) -> list[Comparison]:
        matrix = self._sum()
        norm = float(np.linalg.norm(matrix.data))
        strengths = svds(matrix, len(SERVICES), return_singular_vectors=False, tol=1e-6)
        rest = math.sqrt(norm**2 - strengths @ strengths)
        questions = {
            "volume": ("Size of the traffic, ‖A‖", "value", norm),
            "patterns": ("Its strongest pattern", "singular_values.0", strengths.max()),
            "unexplained": ("What 3 patterns leave", "value", rest),
            "busiest": ("Busiest pair of hosts", "items.0.value", matrix.data.max()),
        }
        return [
            Comparison(
                sketch,
                question,
                number_at(estimates[sketch]["result"], field),
                float(exact),
                estimates[sketch]["memory_bytes"],
                _ENTRY_BYTES * matrix.nnz,
            )
            for sketch, (question, field, exact) in questions.items()
        ]

    def busiest_pair(self) -> str:
        client, server = divmod(int(self._sum().argmax()), len(SERVERS))
        return f"{CLIENTS[client]}|{SERVERS[server]}"

    def _sum(self) -> sparse.csr_array:
        if parts := [changes[1:] for changes in self._unsummed]:
            clients, servers, counts = map(np.concatenate, zip(*parts, strict=True))
            self._matrix += sparse.csr_array((counts, (clients, servers)), self._matrix.shape)
            self._unsummed.clear()
        return self._matrix
