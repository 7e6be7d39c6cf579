"""The plugin's parameters. None of them is a threshold."""

from pydantic import Field

from sketchd import Params
from sketchd.toolkit import MAX_KEY_BYTES


class AnomalyParams(Params):
    k: int = Field(5, ge=1, le=100, description="the most causes to report")
    patience: int | None = Field(
        None, ge=8, description="windows for which a change must last to become normal"
    )
    follow: int = Field(
        2500, ge=5, le=100_000, description="the most keys that have a history of their own"
    )
    size: int | None = Field(None, ge=512, description="width of the sketch of a window's keys")
    key_bytes: int = Field(
        16, ge=1, le=MAX_KEY_BYTES, description="typical length of a key, for sizing; not a limit"
    )
