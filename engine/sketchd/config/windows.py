"""A sketch's `window` and `baseline` tables."""

from datetime import UTC, datetime
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

from pydantic import Field, model_validator

from sketchd.api.params import Params
from sketchd.config.values import Duration, Interval, Moment, TimeZone


class Window(Params):
    size: Interval = Field(description='the length of a window, such as "1h"')
    every: Interval | None = None
    grace: Duration = 5
    idle: Interval = 10
    time_zone: TimeZone | None = None

    @model_validator(mode="after")
    def _whole_panes(self) -> Self:
        if self.size_ms % self.step_ms:
            raise ValueError("`size` must be a whole multiple of `every`")
        return self

    @property
    def size_ms(self) -> int:
        return round(self.size * 1000)

    @property
    def step_ms(self) -> int:
        return round((self.every or self.size) * 1000)


class Period(NamedTuple):
    """The epoch milliseconds in which a baseline learns. None leaves that side open."""

    start: int | None
    end: int | None

    def holds(self, start: int, end: int) -> bool:
        return (self.start is None or self.start <= start) and not self.is_over(end)

    def is_over(self, time: int) -> bool:
        return self.end is not None and time > self.end


class BaselineTable(Params):
    start: Moment | None = Field(None, alias="from")
    until: Moment | None = None

    def period(self, window: Window) -> Period:
        """Times that name no zone are in the window's."""
        zone = ZoneInfo(window.time_zone) if window.time_zone else UTC

        def epoch_ms(moment: datetime | None) -> int | None:
            if moment is None:
                return None
            return round(1000 * moment.replace(tzinfo=moment.tzinfo or zone).timestamp())

        return Period(epoch_ms(self.start), epoch_ms(self.until))
