"""`sv.read` on a table of 30,000 genes and 300 samples, against `pandas.read_csv`."""

import csv
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from common import in_new_process, run_parts, seconds, show

import svhc_sc as sv

N_GENES, N_SAMPLES = 30_000, 300
N_REPEATS = 5


def written_tables(folder):
    """Yield what each file is, its path, and the options that pandas needs for it."""
    rng = np.random.default_rng(0)
    means = rng.lognormal(4, 2, (N_GENES, 1)) * rng.lognormal(0, 0.3, (N_GENES, N_SAMPLES))
    genes = [f"ENSG{index:011}" for index in range(N_GENES)]
    counts = pd.DataFrame(rng.poisson(means), genes, [f"S{k}" for k in range(N_SAMPLES)])
    logs = np.log2(counts + rng.random(counts.shape))
    annotations = {"symbol": [f"Abc{k}" for k in range(N_GENES)], "Length": counts["S0"] + 500}
    annotated = pd.DataFrame(annotations, genes).join(counts)
    gappy = logs.round(4).mask(rng.random(logs.shape) < 0.2)

    tables = {
        "Counts": (counts, "t.csv", {}),
        "Counts, gzipped": (counts, "t.csv.gz", {}),
        "Counts with quoted annotations": (annotated, "t.csv", {"quoting": csv.QUOTE_NONNUMERIC}),
        "Logs with all their digits": (logs, "t.tsv", {"sep": "\t"}),
        "Logs with gaps and decimal commas": (gappy, "t.csv", {"sep": ";", "decimal": ","}),
    }
    for kind, (table, name, options) in tables.items():
        table.to_csv(path := Path(folder) / name, **options)
        options.pop("quoting", None)
        yield kind, path, options


def _set_up_reading(path):
    return partial(sv.read, path)


def tables(_data):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for kind, path, options in written_tables(folder):
            peer = partial(pd.read_csv, path, index_col=0, **options)
            times = [(seconds(peer), seconds(partial(sv.read, path))) for _ in range(N_REPEATS)]
            theirs, ours = np.median(times, axis=0)
            megabytes = in_new_process(_set_up_reading, path)["extra MB"]
            matrices = megabytes / (8 * N_GENES * N_SAMPLES / 1e6)
            rows.append(
                {"table": kind, "pandas": theirs, "ratio": ours / theirs, "memory": matrices}
            )
    show(rows)


if __name__ == "__main__":
    run_parts(__doc__, [tables])
