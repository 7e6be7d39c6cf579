"""Decodes a sample as a run would, and sums up what was refused."""

import re
from collections import Counter
from dataclasses import dataclass, replace

from sketchd.config import Config, Stream, View
from sketchd.decode import Decoder, Updates
from sketchd.errors import Stopped
from sketchd.log import Messages, Rejection
from sketchd.sampling.formats import no_waiting, registry_is_down
from sketchd.state.input_quality import InputQuality

_VALUES = re.compile(r"(?<= is )('.*?'|\".*?\")(?=;)|\d+")


@dataclass
class Trial:
    """Each piece of a sample, with the updates that it became."""

    stream: Stream
    decoded: list[tuple[Messages, Updates]]

    @classmethod
    def run(cls, config: Config, view: View, pieces: list[Messages]) -> "Trial":
        # Both readers reach the same verdicts, and the library's needs no compiling.
        try:
            decoder = Decoder(config, view, no_waiting(), compiled=False)
            return cls(decoder.stream, [(piece, decoder.decode(piece)) for piece in pieces])
        except Stopped:
            raise registry_is_down() from None

    @property
    def messages(self) -> int:
        return sum(len(p) + sum(r.messages for r in p.unreadable) for p, _ in self.decoded)

    @property
    def updates(self) -> int:
        return sum(len(updates) for _, updates in self.decoded)

    @property
    def rejections(self) -> list[Rejection]:
        return [rejection for _, updates in self.decoded for rejection in updates.rejections]

    @property
    def refused(self) -> int:
        return sum(rejection.messages for rejection in self.rejections)

    def commonest(self) -> Rejection | None:
        """An example of the commonest reason, whatever the values and positions that it quotes."""
        kinds = {id(r): _VALUES.sub("", r.reason) for r in self.rejections}
        counts = Counter(kinds.values())
        return max(self.rejections, key=lambda r: counts[kinds[id(r)]], default=None)

    def verdict(self) -> str:
        """Such as "3 of 400 sampled messages (0.8%) are refused"."""
        share = self.refused / max(self.messages, 1)
        said = "under 0.1%" if 0 < share < 0.001 else f"{100 * share:.3g}%"
        return f"{self.refused:,} of {self.messages:,} sampled messages ({said}) are refused"

    def warnings(self) -> list[str]:
        """Those that a run would give, but for the refusals, which `verdict` covers."""
        quality = InputQuality(self.stream)
        quality.watch_for_lookalike_keys()
        for _, updates in self.decoded:
            quality.observe(replace(updates, rejections=()))
        return list(quality.warnings())
