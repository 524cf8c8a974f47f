"""Runs each `bench_*.py` here, or those named, in a process of its own."""

import subprocess
import sys
from pathlib import Path

names = sys.argv[1:] or sorted(p.stem[6:] for p in Path(__file__).parent.glob("bench_*.py"))
failed = []
for name in names:
    print(f"\n== {name} (qframe's time, then the other's)", flush=True)
    if subprocess.call([sys.executable, "-m", f"tests.benchmarks.bench_{name}"]):
        failed.append(name)
sys.exit(f"failed: {', '.join(failed)}" if failed else 0)
