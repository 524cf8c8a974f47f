"""A put on the worst of 10 assets, against release b9ea43f."""

from tests.benchmarks.released import timed
from tests.benchmarks.timing import report

SETUP = """
rng = np.random.default_rng(10)
DAYS = {}
unequal = np.corrcoef(rng.normal(size=(10, DAYS)) + rng.normal(size=DAYS))
model = qf.BlackScholes(rng.uniform(90, 110, 10), rng.uniform(0.2, 0.4, 10), 0.03, 0, {})
put = qf.WorstOf(qf.Put(100), 1)
"""
# The fewer the returns behind a sample matrix, the nearer it is to singular, and the harder.
CASES = [
    ("one correlation", 20, 0.5),
    ("a matrix from 250 returns", 250, "unequal"),
    ("a matrix from 60 returns", 60, "unequal"),
    ("a matrix from 20 returns", 20, "unequal"),
]

if __name__ == "__main__":
    for name, days, correlation in CASES:
        work = SETUP.format(days, correlation), "qf.price(put, model, tol=1e-3).value"
        (ours, value), (theirs, before) = timed(*work), timed(*work, "b9ea43f", repeats=2)
        assert abs(value - before) <= 4e-3
        report(f"Worst of 10 to 1e-3, {name} / b9ea43f", ours, theirs, faster=15)
