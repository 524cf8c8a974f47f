"""qframe models from market data: price histories and option chains."""

import qframe as qf
from qframe_market.historical import Historical
from qframe_market.smile import Smile

__all__ = ["Historical", "Smile"]


@qf.hookimpl
def qframe_models() -> dict[str, type[qf.Model]]:
    return {"historical": Historical, "smile": Smile}
