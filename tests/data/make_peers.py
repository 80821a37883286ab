"""Run the peers on a simulated table, and keep their outputs in `peers.json`.

It needs `make peers`, and R with pvclust.
"""

import json
import sys
from pathlib import Path

import numpy as np

HERE = Path(__file__).parent
sys.path.insert(0, str(HERE.parents[1] / "benchmarks"))
from common import python_peer, r_peer  # noqa: E402

# Twenty genes in 150 samples: two families of two programs, from tight to faint, and noise.
rng = np.random.default_rng(0)
programs = rng.normal(size=(150, 4)) + rng.normal(0, 0.6, (150, 2)).repeat(2, axis=1)
x = rng.normal(size=(150, 20))
x[:, :16] += (programs * [1, 0.7, 0.5, 0.35]).repeat(4, axis=1)
x = x.round(2)

svhc = python_peer("svhc", {"x": x.T}, Nt=10_000)["clades"]
pvclust = r_peer("pvclust", x).drop(columns="seconds").to_dict("list")
(HERE / "peers.json").write_text(json.dumps({"x": x.tolist(), "svhc": svhc, "pvclust": pvclust}))
