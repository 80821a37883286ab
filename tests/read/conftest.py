import pytest

import svhc_sc as sv


@pytest.fixture
def read(tmp_path):
    """Writes a DataFrame, and any sample sheet, and reads them."""

    def write_and_read(table, *, index_label="gene", index=True, to="t.tsv", **options):
        path, how = tmp_path / to, {"index": index, "index_label": index_label}
        if to.endswith("xlsx"):
            table.to_excel(path, **how)
        else:
            table.to_csv(path, sep="\t" if to.endswith("tsv") else ",", **how)
        if "samples" in options:
            options["samples"].to_csv(tmp_path / "sheet.csv", index=False)
            options["samples"] = tmp_path / "sheet.csv"
        return sv.read(path, **options)

    return write_and_read
