"""Files that real tools wrote, and the reference tables. They are not part of the project."""

import pandas as pd
import pytest
from helpers import assert_holds, shared

import svhc_sc as sv

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

REFUSED = {
    "anndata_umi_tools.tsv.gz": "long table",
    "cbio_cna.txt": "long table",
    "htseq_one_sample.txt": "one sample",
    "kallisto_one_sample.tsv": "one sample",
    "rsem_one_sample.genes.results": "one sample",
    "star_one_sample.tab": "one sample",
    "metaboanalyst_cachexia.csv": "samples in rows",
}
SHEETS = {
    "cbio_expression.txt": "sheet_cbio_samples.txt",
    "hmp2_taxonomy.tsv": "sheet_hmp2.tsv",
    "maxquant_b.txt": "sheet_maxquant_b.txt",
}


def test_real_files_have_their_shapes_or_are_refused():
    folder = shared("real_files")
    shapes = pd.read_csv(folder / "SOURCES.tsv", sep="\t", index_col=0)["samples x genes"]
    shapes["maxquant_b.txt"] = "12 x 252"  # without its reverse hits and contaminants
    for name, shape in shapes.drop(SHEETS.values()).items():
        if name in REFUSED:
            with pytest.raises(ValueError, match=REFUSED[name]):
                sv.read(folder / name)
        else:
            adata = sv.read(folder / name, samples=SHEETS.get(name) and folder / SHEETS[name])
            assert f"{adata.n_obs} x {adata.n_vars}" == shape, name


@pytest.mark.parametrize(
    "name",
    [
        *("featurecounts.txt", "featurecounts_cut_length.tsv", "salmon.merged.gene_counts.tsv"),
        *("gct12.gct", "htseq_merged.tsv", "r_rownumbers.csv", "geo_triplet"),
    ],
)
def test_the_reference_tables(name):
    clean = pd.read_csv(shared("failing/tables/clean.tsv"), sep="\t", index_col=0)
    adata = sv.read(shared(f"failing/tables/{name}"))
    assert_holds(adata, clean.set_axis(adata.var_names))
