"""The time and memory of `tl.modules`, beside `tl.svhc` and the peers. Run nothing else."""

from functools import partial

from common import in_new_process, prepared, run_parts, seconds, show
from module_finders import FINDERS

import svhc_sc as sv


def set_up(adata, tool):
    tool(adata[:400, :200].copy())
    return partial(tool, adata)


def against_svhc(data):
    adata, rows = prepared(data), []
    for tool in (sv.tl.svhc, sv.tl.modules):
        tool(adata)
        row = {"tool": tool.__name__, "seconds": seconds(partial(tool, adata), 7)}
        rows.append(row | {"extra MB": in_new_process(set_up, adata, tool)["extra MB"]})
    show(rows)


def against_peers(data):
    adata = prepared(data)
    FINDERS["svhc_sc"](adata)
    times = {method: find(adata)[1] for method, find in FINDERS.items()}
    show({"method": x, "seconds": t, "ratio": t / times["svhc_sc"]} for x, t in times.items())


if __name__ == "__main__":
    run_parts(__doc__, [against_svhc, against_peers])
