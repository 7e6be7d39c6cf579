"""Counts what went wrong with one input of a sketch, and words it as warnings."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator

from sketchd.api.sketch import State
from sketchd.config import Stream
from sketchd.decode import Updates
from sketchd.decode.lookalikes import LookalikeKeys

#: The share of refused messages from which estimates warn.
_SHARE = 0.01
#: The recent share is taken over one to two times this many messages.
_RECENT = 10_000
#: The most distinct reasons, and suspicions, that are counted.
_KINDS = 50
_UNKNOWN_REASON = (
    "an earlier release refused them; see the dead letters. Rename the sketch to read them again"
)
#: Advice for the reasons that name no fix themselves.
_FIXES = {
    "key is missing or is not UTF-8 text$": "Set `key_format`, or `defaults` if it may be absent",
    "^not valid": "Check the stream's `format`",
    "; expected [^`=]*$": "Convert it with `sql`, or skip such records with `where`",
}


class InputQuality:
    """Everything here adds up, so workers' counts merge and snapshots keep them.

    Args:
        stream: The input's config.
    """

    def __init__(self, stream: Stream) -> None:
        self._stream = stream
        #: `messages` and `refused` ones; `records` and those `kept` by the filters; `updates`.
        self._totals: Counter[str] = Counter()
        #: [messages, refused] in the bucket that is filling, and in the one before.
        self._recent = [[0, 0], [0, 0]]
        self._present: Counter[str] = Counter()
        #: As `DecodeStats.declared`, for the records that a query was given (`queried`).
        self._declared: Counter[str] = Counter()
        self._suspects: Counter[str] = Counter()
        #: Refusals by their reason with its values left out, and the first full reason of each.
        self._causes: Counter[str] = Counter()
        self._examples: dict[str, str] = {}
        self._lookalikes: list[LookalikeKeys] = []

    @property
    def is_unreadable(self) -> bool:
        return bool(self._totals["refused"]) and not self._totals["updates"]

    def watch_for_lookalike_keys(self) -> None:
        """For files. On Kafka it would cost too much for each update."""
        self._lookalikes = [LookalikeKeys() for _ in ("rows", "cols", "groups")]

    def observe(self, updates: Updates) -> None:
        stats, refused = updates.stats, 0
        for rejection in updates.rejections:
            self._count_cause(rejection.reason, rejection.messages)
            refused += rejection.messages
        self._count_messages(max(stats.messages, refused), refused)
        self._totals.update(records=stats.records, kept=stats.kept, updates=len(updates))
        self._present.update(stats.present)
        if stats.queried:
            self._totals.update(queried=stats.queried)
            self._declared.update(stats.declared)
        self._count_suspects(stats.suspects)
        if self._lookalikes:
            columns = updates.batch.rows, updates.batch.cols, updates.groups
            for watcher, keys in zip(self._lookalikes, columns, strict=True):
                if keys is not None:
                    watcher.observe(keys)

    def assume(self, messages: int, refused: int, updates: int) -> None:
        """Start from the little that a snapshot without these counts says."""
        self._totals.update(messages=messages, refused=refused, updates=updates)
        self._totals.update(records=updates, kept=updates)
        self._present.update(dict.fromkeys(self._stream.where, updates))
        if refused:
            self._count_cause(_UNKNOWN_REASON, refused)

    def merge(self, other: InputQuality) -> None:
        theirs = dict(other._totals)
        self._count_messages(theirs.pop("messages", 0), theirs.pop("refused", 0))
        self._totals.update(theirs)
        self._present.update(other._present)
        self._declared.update(other._declared)
        self._count_suspects(other._suspects)
        for cause, count in other._causes.items():
            self._count_cause(other._examples[cause], count)

    def warnings(self, *, has_updates: bool = False) -> Iterator[str]:
        """`has_updates` says that the sketch has some. A table can give more than decoding saw."""
        lookalikes = filter(None, (watcher.warning() for watcher in self._lookalikes))
        suspects = (f"{count:,} records {what}" for what, count in self._suspects.items() if count)
        yield from (*self._refusals(), *self._query(), *self._filters(has_updates))
        yield from (*suspects, *lookalikes)

    def serialize(self) -> State:
        return {
            "totals": dict(sorted(self._totals.items())),
            "recent": self._recent,
            "present": dict(self._present),
            "declared": dict(self._declared),
            "suspects": dict(self._suspects),
            "reasons": [[self._examples[cause], count] for cause, count in self._causes.items()],
        }

    def restore(self, saved: State) -> None:
        self._totals, self._present = Counter(saved["totals"]), Counter(saved["present"])
        self._suspects = Counter(saved["suspects"])
        self._declared = Counter(saved.get("declared", {}))
        self._recent = [list(bucket) for bucket in saved["recent"]]
        for reason, count in saved["reasons"]:
            self._count_cause(reason, count)

    def _refusals(self) -> Iterator[str]:
        """A long clean history must not hide a fault that began lately, so both shares count."""
        messages, refused = self._totals["messages"], self._totals["refused"]
        recent, recently_refused = map(sum, zip(*self._recent, strict=True))
        # One lost change leaves a table's row wrong, however many others were read.
        is_table = self._stream.latest or self._stream.cdc
        if refused and (is_table or refused >= _SHARE * messages):
            count = f"{refused:,} of {messages:,} messages ({100 * refused / messages:.3g}%)"
        elif recently_refused and recently_refused >= _SHARE * recent:
            count = f"{recently_refused:,} of the last {recent:,} messages"
        else:
            return
        reason = self._examples[self._causes.most_common(1)[0][0]]
        fix = next((f". {fix}" for cause, fix in _FIXES.items() if re.search(cause, reason)), "")
        yield f"{count} were refused and are left out. The commonest reason: {reason}{fix}"

    def _query(self) -> Iterator[str]:
        queried = self._totals["queried"]
        absent = [path for path, count in self._declared.items() if not count]
        for path in absent:
            yield f"none of {queried:,} records has the field {path!r} of `fields`; check its name"
        if queried and not (absent or self._totals["records"] or self._totals["refused"]):
            yield f"`sql` gives no row for any of {queried:,} records; check its conditions"

    def _filters(self, has_updates: bool) -> Iterator[str]:
        if not (records := self._totals["records"]):
            return
        stream = self._stream
        absent = [
            field for field in {**stream.where, **stream.defaults} if not self._present[field]
        ]
        for field in absent:
            key = "where" if field in stream.where else "defaults"
            yield f"none of {records:,} records has the field {field!r} of `{key}`; check its name"
        if not self._totals["kept"] and not absent:
            yield f"`where` keeps none of {records:,} records; check its values, and their case"
        is_empty = not (has_updates or self._totals["updates"])
        if self._totals["kept"] and stream.cdc and is_empty and not absent:
            yield "no row so far has a value in every field that is read; `defaults` can fill NULLs"

    def _count_messages(self, messages: int, refused: int) -> None:
        self._totals.update(messages=messages, refused=refused)
        if self._recent[0][0] >= _RECENT:
            self._recent = [[0, 0], self._recent[0]]
        self._recent[0] = [self._recent[0][0] + messages, self._recent[0][1] + refused]

    def _count_cause(self, reason: str, count: int) -> None:
        cause = re.sub(r"""(?<= is )['"].*(?=; expected)|(?<![\w.'])-?\d[\d.e+-]*""", "", reason)
        if cause not in self._causes and len(self._causes) >= _KINDS:
            rarest = self._causes.most_common()[-1][0]
            del self._causes[rarest], self._examples[rarest]
        self._causes[cause] += count
        self._examples.setdefault(cause, reason)

    def _count_suspects(self, suspects: dict[str, int]) -> None:
        for sentence, count in suspects.items():
            if sentence in self._suspects or len(self._suspects) < _KINDS:
                self._suspects[sentence] += count
