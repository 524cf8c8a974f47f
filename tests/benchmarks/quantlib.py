"""QuantLib as its documentation advises: quotes, curves and engines are built once and reused."""

import numpy as np
import QuantLib as ql

TODAY = ql.Date(4, 1, 2027)
ql.Settings.instance().evaluationDate = TODAY


class Asset:
    def __init__(self, rate):
        self.spot, self.vol, self.dividend = (
            ql.SimpleQuote(100),
            ql.SimpleQuote(0.2),
            ql.SimpleQuote(0),
        )
        days = ql.Actual365Fixed()
        curves = (
            ql.YieldTermStructureHandle(ql.FlatForward(TODAY, ql.QuoteHandle(q), days))
            for q in (self.dividend, rate)
        )
        surface = ql.BlackConstantVol(TODAY, ql.NullCalendar(), ql.QuoteHandle(self.vol), days)
        self.process = ql.BlackScholesMertonProcess(
            ql.QuoteHandle(self.spot), *curves, ql.BlackVolTermStructureHandle(surface)
        )


class Market:
    def __init__(self, assets):
        self.rate = ql.SimpleQuote(0)
        self.assets = [Asset(self.rate) for _ in range(assets)]
        self.processes = [asset.process for asset in self.assets]
        self._european = ql.AnalyticEuropeanEngine(self.processes[0])
        self._compound = ql.AnalyticCompoundOptionEngine(self.processes[0])

    def move(self, spots, vols, rate):
        self.rate.setValue(rate)
        for asset, spot, vol in zip(self.assets, spots, vols, strict=False):
            asset.spot.setValue(spot)
            asset.vol.setValue(vol)

    def european(self, strike, days):
        option = ql.VanillaOption(*call(strike, days))
        option.setPricingEngine(self._european)
        return option.NPV()

    def compound(self, strike, days, underlying_strike, underlying_days):
        option = ql.CompoundOption(*call(strike, days), *call(underlying_strike, underlying_days))
        option.setPricingEngine(self._compound)
        return option.NPV()

    def basket(self, strike, days, weights, correlation, engine):
        payoff, exercise = call(strike, days)
        option = ql.BasketOption(ql.AverageBasketPayoff(payoff, weights), exercise)
        option.setPricingEngine(engine(self.processes, ql.Matrix(correlation)))
        return option.NPV()


def call(strike, days):
    return ql.PlainVanillaPayoff(ql.Option.Call, strike), ql.EuropeanExercise(TODAY + days)


def choi(resolution):
    return lambda processes, matrix: ql.ChoiBasketEngine(processes, matrix, resolution)


def equicorrelation(size, rho):
    return np.where(np.eye(size, dtype=bool), 1.0, rho).tolist()
