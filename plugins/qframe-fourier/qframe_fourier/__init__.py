"""Heston, Merton and variance gamma for qframe, and laws from characteristic functions."""

import qframe as qf
from qframe_fourier.characteristic import FourierLaw
from qframe_fourier.heston import Heston
from qframe_fourier.merton import Merton
from qframe_fourier.variance_gamma import VarianceGamma

__all__ = ["FourierLaw", "Heston", "Merton", "VarianceGamma"]


@qf.hookimpl
def qframe_models() -> dict[str, type[qf.Model]]:
    return {"heston": Heston, "merton": Merton, "variance_gamma": VarianceGamma}
