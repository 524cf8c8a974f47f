"""A stranger's product against the built-in that it copies."""

import numpy as np

import qframe as qf
from tests.benchmarks.timing import best, report
from tests.conditioning.test_no_privilege import MODEL, WEIGHTS, MyBasket, MyWorstOf

if __name__ == "__main__":
    for mine, built_in, scale in (MyBasket, qf.Basket, 100), (MyWorstOf, qf.WorstOf, 28):
        call = qf.Call(scale * np.linspace(0.8, 1.2, 2000))
        (ours, first), (theirs, second) = (
            best(lambda k=kind, c=call: qf.price(k(c, 1, WEIGHTS), MODEL, tol=1e-4))
            for kind in (mine, built_in)
        )
        assert first == second
        report(f"2,000 of {mine.__name__} / qf.{built_in.__name__}", ours, theirs, at_most=1.3)
