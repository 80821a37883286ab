"""The HTML report: what it holds, and how it behaves in a browser."""

import errno
import json
import os
import re
import shutil
import subprocess
from html import unescape
from html.parser import HTMLParser
from pathlib import Path

import anndata
import numpy as np
import pytest
import scanpy as sc
from helpers import DATA, named, run, saved, separate_groups, untouched
from matplotlib import pyplot as plt
from matplotlib.text import Text

import svhc_sc as sv

NAMES = [
    "</script><script>document.title=1</script>",
    '"><img src=x onerror=alert(1)>',
    "a&amp;b<!--",
]
BROWSERS = "chromium", "chromium-browser", "google-chrome"


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(path.read_text("utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        if self.lasttag not in ("script", "style"):
            self.texts.append(text)

    def count(self, name):
        return sum(tag == name for tag, _ in self.tags)


@pytest.fixture
def full(blocks):
    blocks.var["symbol"] = [*NAMES, *(f"Sym{k}" for k in range(3, 24))]
    blocks.obs[NAMES[1]] = blocks.X[:, :6].mean(axis=1)
    blocks.X[:, -1] = 1
    with pytest.warns(UserWarning, match="Left out 1"):
        sv.tl.modules(blocks)
    sv.tl.module_enrichment(blocks, {NAMES[0]: [f"g{k}" for k in range(6)]})
    sv.tl.module_traits(blocks, [NAMES[1], "kind"])
    sv.tl.name_modules(blocks, {blocks.var["svhc_modules"].iloc[0]: NAMES[2]})
    return blocks


def test_it_holds_the_whole_result_and_needs_nothing_else(full, tmp_path, monkeypatch, request):
    sc.settings.autosave = True
    request.addfinalizer(lambda: setattr(sc.settings, "autosave", False))
    monkeypatch.chdir(tmp_path)
    adata = saved(full, tmp_path / "a.h5ad")
    with untouched(adata):
        sv.report(adata, tmp_path / "r.html", title=NAMES[0])
    assert {path.name for path in tmp_path.iterdir()} == {"a.h5ad", "r.html"}
    assert not plt.get_fignums()
    page = Page(tmp_path / "r.html")
    assert (page.count("script"), page.count("img")) == (2, 5)
    links = [x[name] for _, x in page.tags for name in ("src", "href") if name in x]
    assert all(link.startswith(("data:image/", "#")) for link in links)
    assert "Left out 1 genes that are constant" in page.text
    assert f"{NAMES[1]} (r\u00a0=\u00a01.00)" in page.texts
    assert page.texts.count(NAMES[0]) == 5  # twice the title, twice the term, and the gene
    for genes in sv.get.hubs(adata, gene_symbols="symbol").values():
        assert "   ".join(genes) in page.text


@pytest.mark.usefixtures("blank_images")
@pytest.mark.parametrize("key", ["svhc", "kinds", "svhc_modules"])
def test_any_released_result_has_one(tmp_path, key):
    adata = anndata.read_h5ad(DATA / "format_1_full.h5ad")
    sv.report(adata, tmp_path / "r.html", key)
    page = Page(tmp_path / "r.html")
    assert page.count("img") == 3 + (key == "svhc_modules")
    assert page.count("details") == 1 + len(sv.get.clusters(adata, key, flat=True))
    assert "did not keep its warnings" in page.text


@pytest.mark.usefixtures("blank_images")
def test_without_a_matrix_only_the_heatmaps_are_lacking(full, tmp_path):
    full.X = None
    sv.report(full[:, 2:].copy(), tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert (page.count("img"), page.text.count("not drawn")) == (2, 2)


@pytest.mark.usefixtures("blank_images")
def test_the_commands_report_tells_what_was_read_in_its_own_terms(blocks, tmp_path):
    (blocks.to_df().T * 9).round().assign(Length=900).to_csv(tmp_path / "counts.csv")
    assert run("modules", tmp_path / "counts.csv", "--report", tmp_path / "r.html") == 0
    text = Page(tmp_path / "r.html").text
    assert "Read 24 genes x 240 samples from 'counts.csv'" in text
    assert "'Length'" in text
    assert "The values are counts" in text
    assert tmp_path.name not in (tmp_path / "r.html").read_text("utf-8")


@pytest.mark.usefixtures("blank_images")
@pytest.mark.parametrize(
    ("sizes", "groupby", "said"),
    [
        ([200, 160], "half", "in 4 groups of 'half', form 2 populations"),
        ([8, 7], None, "The 15 samples form 2 populations"),
        ([200], "truth", "in one group of 'truth', are one population"),
    ],
)
def test_populations_have_one(tmp_path, sizes, groupby, said):
    adata = separate_groups(sizes)
    adata.var["symbol"] = [*NAMES, *adata.var_names[3:]]
    sv.tl.populations(adata, groupby)
    adata.uns["svhc_populations"]["outliers"] = np.array([NAMES[1] + "!"], dtype=object)
    adata = saved(adata, tmp_path / "a.h5ad")
    with untouched(adata):
        sv.report(adata, tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert (page.count("script"), page.count("img")) == (2, len(sizes))
    for text in (said, "embedding 'X_pca'", "No gap was shown within", NAMES[1] + "!"):
        assert text in page.text
    assert page.texts.count("empty") == len(sizes) - 1
    for markers in sv.get.populations(adata, gene_symbols="symbol")["markers"]:
        assert ", ".join(markers) in page.text
    assert (NAMES[0] in page.texts) == (len(sizes) > 1)


@pytest.mark.parametrize("heading", ["patient", "origin", "group"])
def test_a_population_of_one_donor_is_marked_without_the_name(tmp_path, heading):
    adata = separate_groups([200, 160])
    person = np.where(adata.obs["truth"] == "b", 0, np.arange(360) % 3)
    adata.obs[heading] = [f"patient_7700{k}" for k in person]
    sv.tl.populations(adata, "truth")
    sv.report(adata, tmp_path / "r.html")
    page = Page(tmp_path / "r.html")
    assert page.texts.count(f"one donor of {heading!r}") == 1
    assert "patient_7700" not in page.text
    pair, sizes = page.texts[page.texts.index("empty") - 2 :][:2]
    assert (pair, sizes) in {("1 and 2", "200 and 160"), ("2 and 1", "160 and 200")}


def test_it_refuses_to_replace_another_kind_of_file(result, tmp_path):
    with pytest.raises(ValueError, match="must end in .html"):
        sv.report(result, tmp_path / "data.h5ad")
    (tmp_path / "folder.html").mkdir()
    with pytest.raises(ValueError, match="Name a file"):
        sv.report(result, tmp_path / "folder.html")


@pytest.mark.usefixtures("blank_images")
def test_a_failure_leaves_the_earlier_report(result, tmp_path, monkeypatch):
    path = tmp_path / "r.html"
    path.write_text("earlier")
    path.chmod(0o600)
    mode = path.stat().st_mode

    def fill_the_disk(file, text, **_):
        file.write_bytes(text[:100].encode())
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as patch:
        patch.setattr(Path, "write_text", fill_the_disk)
        with pytest.raises(OSError, match="No space left.*r.html"):
            sv.report(result, path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "earlier")
    sv.report(result, path)
    assert (Page(path).count("h1"), path.stat().st_mode) == (1, mode)


def test_20000_genes_fit_in_a_mail(tmp_path):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(100, 20_000)).astype(np.float32)
    x[:, :2000] += 2 * rng.normal(size=(100, 100)).repeat(20, axis=1)
    adata = named(x, **{f"trait_{k}": x[:, 20 * k : 20 * k + 9].sum(axis=1) for k in range(12)})
    adata.var_names = [f"ENSG{k:011}.12" for k in range(20_000)]
    adata.var["symbol"] = [f"SYMBOL{k}" for k in range(20_000)]
    sv.tl.modules(adata, mask_var=np.arange(20_000) < 2000, n_resamples=64)
    sets = {f"term {k} " * 9: adata.var_names[k : k + 30] for k in range(0, 2000, 2)}
    sv.tl.module_enrichment(adata, sets)
    sv.tl.module_traits(adata)
    sv.report(adata, tmp_path / "r.html")
    assert Page(tmp_path / "r.html").count("details") > 50
    assert (tmp_path / "r.html").stat().st_size < 10e6


USER = """<iframe src="r.html" onload="use(this.contentDocument)"></iframe><pre></pre><script>
function use(page) {
  const box = page.getElementById("search"), seen = {};
  for (const text of ["sym2", "nothing", "ONERROR", "g7"]) {
    box.value = text;
    box.dispatchEvent(new Event("input"));
    seen[text] = [...page.querySelectorAll("#found li")].map((item) => item.textContent);
  }
  page.querySelector("#found a").click();
  seen.shown = [...page.querySelectorAll("details[open] .found")].map((gene) => gene.textContent);
  seen.title = page.title;
  seen.images = [...page.images].map((image) => image.naturalWidth > 100);
  seen.visible = box.offsetWidth > 0;
  document.querySelector("pre").textContent = JSON.stringify(seen);
}</script>"""


def test_in_a_browser(full, tmp_path):
    if (browser := next(filter(None, map(shutil.which, BROWSERS)), None)) is None:
        pytest.skip("Chromium is not installed")
    sv.report(full, tmp_path / "r.html")
    (tmp_path / "user.html").write_text(USER)
    flags = [
        *("--headless", "--disable-gpu", "--no-first-run", "--disable-dev-shm-usage"),
        *("--disable-background-networking", "--disable-component-update", "--disable-sync"),
        "--host-resolver-rules=MAP * ~NOTFOUND",  # offline
        "--allow-file-access-from-files",  # lets the user's page reach into the report
        f"--user-data-dir={tmp_path / 'profile'}",
        *["--no-sandbox"] * (os.name == "posix" and os.getuid() == 0),  # root cannot have one
    ]
    command = [browser, *flags, "--dump-dom", (tmp_path / "user.html").as_uri()]
    done = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=300)
    if "No usable sandbox" in done.stderr:
        pytest.skip("this machine does not let Chromium start")
    seen = json.loads(unescape(re.search("<pre>(.*?)</pre>", done.stdout)[1]))
    label, r = full.var.loc["g7", ["svhc_modules", "svhc_modules_correlation"]]
    assert seen["g7"] == [f"Sym7 (g7): in module {label}, r = {r:.2f}"]
    assert seen["sym2"][0].startswith("Sym20 (g20): in no module (weak correlation); nearest to")
    assert seen["sym2"][-1].strip() == "Sym23 (g23): not clustered"
    assert seen["ONERROR"][0].startswith(f"{NAMES[1]} (g1): in module")
    assert seen["nothing"] == ["Nothing has that name."]
    assert (seen["shown"], seen["title"]) == (["Sym7"], "Gene modules")
    assert (seen["images"], seen["visible"]) == ([True] * 5, True)


@pytest.mark.parametrize(("n_pairs", "fits"), [(3, True), (40, False)])
def test_the_end_of_a_long_table_is_folded(n_pairs, fits, tmp_path):
    rng = np.random.default_rng(0)
    pairs = np.repeat(rng.normal(size=(200, n_pairs)), 2, axis=1)
    adata = anndata.AnnData(pairs + 0.3 * rng.normal(size=pairs.shape))
    sv.tl.svhc(adata, n_resamples=100)
    sv.report(adata, tmp_path / "r.html")
    texts = Page(tmp_path / "r.html").texts
    assert ("Show the other 10" in texts) != fits


@pytest.mark.parametrize("tool", ["modules", "svhc", "populations"])
def test_it_shows_no_text_that_may_name_people(tmp_path, monkeypatch, tool):
    rng, person = np.random.default_rng(0), np.arange(24) // 4
    x = rng.normal(size=(24, 120))
    x[:, :90] += (4 * rng.normal(size=(6, 3))[person]).repeat(30, axis=1)
    adata = named(
        x,
        who=[f"Doe {k}" for k in person],
        treatment_physician=[f"Dr O'Doe {k // 2}" for k in person],
        record=770_001 + person % 3,
        tissue=np.where(person < 3, "liver", "lung"),
    )
    getattr(sv.tl, tool)(adata, *["obs"] * (tool == "svhc"), key_added="k")
    if tool == "modules":
        sv.tl.module_traits(adata, key="k", donor_key=False)
    adata.uns["k"]["warnings"] = np.array(["'Doe 2' is unlike \"Dr O'Doe 1\"."], dtype=object)
    drawn, draw = [], Text.draw
    monkeypatch.setattr(Text, "draw", lambda x, to: (drawn.append(x.get_text()), draw(x, to)))

    def all_shown(**options):
        with untouched(adata):
            sv.report(adata, tmp_path / "r.html", "k", **options)
        page = re.sub('"data:image.*?"', "", (tmp_path / "r.html").read_text("utf-8"))
        return " ".join([unescape(page), *drawn])

    text = all_shown()
    assert not re.search("Doe|77000", text)
    for said in ("liver", "#3 is unlike #2.", "name it in `annotate`"):
        assert said in text
    assert "Dr O" not in all_shown(annotate="who")
    assert "Doe 5" in drawn
