"""A put on the worst of 10 assets, against release b9ea43f."""

from tests.benchmarks.released import timed
from tests.benchmarks.timing import report

SETUP = """
rng = np.random.default_rng(10)
unequal = np.corrcoef(rng.normal(size=(10, 20)) + rng.normal(size=20))
model = qf.BlackScholes(rng.uniform(90, 110, 10), rng.uniform(0.2, 0.4, 10), 0.03, 0, {})
put = qf.WorstOf(qf.Put(100), 1)
"""

if __name__ == "__main__":
    for name, correlation in ("unequal correlations", "unequal"), ("one correlation", 0.5):
        work = SETUP.format(correlation), "qf.price(put, model, tol=1e-3).value"
        (ours, value), (theirs, before) = timed(*work), timed(*work, "b9ea43f", repeats=2)
        assert abs(value - before) <= 4e-3
        report(f"Worst of 10 to 1e-3, {name} / b9ea43f", ours, theirs, faster=15)
