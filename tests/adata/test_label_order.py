"""Times and doses are in one order in tables, in plots and as they are read."""

import numpy as np
import pandas as pd
import pytest
from helpers import block_values, named

import svhc_sc as sv

SERIES = [
    "0h|30min|2h|24h",
    "6hpi|12hpi|1dpi|3dpi",
    "0|100 nM|1 \N{MICRO SIGN}M|0.01 mM",
    "500ng/ml|1ug/mL|2mg/L|1mg/ml",
    "-1h|15m|0.5h|2 days",
    "10d|3w|6m|1y",
    "day 3|week 1|day 10|month 1",
    "0.25uM|0.5uM|1,000nM|5uM",
]
OTHERS = ["IFN_30min|IFN_2h|LPS_45min|LPS_1h", "1.1|1.2|1.9|1.10", "1d|2a|3h|10b"]


@pytest.mark.parametrize("as_saved", [False, True])
@pytest.mark.parametrize("labels", [*SERIES, *OTHERS, "control|30min|2h|1d"])
def test_tables_and_plots(labels, as_saved):
    names = labels.split("|")
    adata = named(block_values(40), time=np.repeat(names[::-1], 10))
    if as_saved:
        adata.strings_to_categoricals()
    sv.tl.score_modules(adata, reference={"set": list(adata.var_names[:4])})
    table = sv.tl.module_traits(adata, "time")
    assert list(table["level"]) == [name for name in names if name != "control"]
    (ax,) = sv.pl.module_profiles(adata, groupby="time", show=False).values()
    assert [text.get_text()[:5] for text in ax.get_xticklabels()] == [name[:5] for name in names]


def test_the_users_order_stays():
    adata = named(block_values(30))
    adata.obs["time"] = pd.Categorical(["2h", "30min", "1d"] * 10, ["1d", "30min", "2h"])
    sv.tl.score_modules(adata, reference={"set": list(adata.var_names[:4])})
    assert list(sv.tl.module_traits(adata, "time")["level"]) == ["1d", "30min", "2h"]
