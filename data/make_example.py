"""Simulate the example that `terrakin demo` analyses: python data/make_example.py [FOLDER]"""

import sys
from pathlib import Path

import terrakin as tk

if __name__ == "__main__":
    folder = Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).parent / "example"
    tk.simulate(
        folder,
        populations=24,
        individuals=8,
        loci=800,
        effects={"elevation": 0.15, "barrier": 300},
        f_k=0.01,
        f_k_by_population={"site07": 0.15},
        seed=0,
        overwrite=True,
    )
    tk.simulate_coalescent(
        folder / "resistance", log_resistance=(0.8, 0), individuals=3, loci=1000, seed=0, overwrite=True
    )
