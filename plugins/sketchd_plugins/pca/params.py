"""The parameters of both methods."""

from pydantic import Field

from sketchd import SizedParams


class PcaParams(SizedParams):
    k: int = Field(ge=1, le=1000, description="number of components")
    center: bool = Field(True, description="subtract each column's mean")
    scale: bool = Field(False, description="divide each column by its standard deviation")
    eps: float = Field(0.005, gt=0, lt=1, description="relative error allowed")
