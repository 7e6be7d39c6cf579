"""What a sketch's earlier windows looked like, so that a new window can be compared with them."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar, Generic, Self, TypeVar

from sketchd.api.answer import Answer

if TYPE_CHECKING:
    from sketchd.api.sketch import Sketch, State

S = TypeVar("S", bound="Sketch[Any]")


@dataclass(frozen=True)
class WindowSpan:
    """When a window is. All times are in milliseconds.

    Args:
        start: Its first instant, since the epoch.
        end: The first instant after it.
        step: The usual time from one window to the next. Windows overlap if they are longer.
        final: False while the window is still filling.
        utc_offset: How far the window's `time_zone` is ahead of UTC at `start`.
    """

    start: int
    end: int
    step: int
    final: bool = True
    utc_offset: int = 0

    @property
    def local_start(self) -> int:
        """`start` on the local clock. Its remainder by a day is the time of day."""
        return self.start + self.utc_offset


class Baseline(ABC, Generic[S]):
    """A fold over one group's final windows, oldest first. `Sketch.baseline` makes an empty one.

    Empty windows are folded too, but a very long silence is cut short, so tell time by the span.
    Equal windows must give equal answers: use no clock, and no randomness but the sketch's seed.
    The window is lent for the call. Leave it unchanged, and copy what you keep of it.
    """

    #: Result fields in which only a large value is strange. `unusual` rules watch them for rises.
    scores: ClassVar[frozenset[str]] = frozenset()

    @abstractmethod
    def compare(self, window: S, span: WindowSpan) -> Answer:
        """Fields and warnings to lay over the window's own answer. It changes nothing."""

    @abstractmethod
    def learn(self, window: S, span: WindowSpan) -> None:
        """Take a final window in as normal."""

    def observe(self, window: S, span: WindowSpan, *, learn: bool) -> Answer:
        """Take one step of the fold. The engine calls this once for each final window.

        `learn` is false outside the period on which the user froze the baseline. Override this
        to share work between the two steps, or to carry a smoothed score on while frozen.
        Its answer must be the one that `compare` gives.
        """
        answer = self.compare(window, span)
        if learn:
            self.learn(window, span)
        return answer

    @abstractmethod
    def serialize(self) -> State:
        """Everything that `restore` needs."""

    @abstractmethod
    def restore(self, state: State) -> None:
        """Take over the state of a like sketch's baseline. Copy the arrays that you will change."""

    @abstractmethod
    def memory(self) -> int:
        """Bytes of state. `sketchd plan` asks an empty baseline, so count what it will grow to."""

    def copy(self) -> Self:
        """An independent twin. A live stream takes one for each window."""
        return copy.deepcopy(self)
