"""The report's table of clusters, a section for each, and the index for its search."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from .. import get
from .._adata.columns import names_of
from .._adata.downstream.traits import name_of_test
from .._adata.input.genes import symbols
from .._adata.result.derived import SIGNIFICANT, significant, strongest_first
from .markup import Html, joined, table, tag
from .subject import Subject

_N_LEADING = 5
_MOST_ROWS, _MOST_ROWS_IN_ALL = 10, 4000  # of terms, or of traits: for each cluster, and for all
_MOST_TERM_GENES, _LONGEST_TERM = 12, 150


class Clusters:
    def __init__(self, subject: Subject) -> None:
        self.subject, self.present = subject, subject.present
        self.most = min(_MOST_ROWS, max(1, _MOST_ROWS_IN_ALL // max(1, len(subject.anchors))))
        self.terms, self.traits = (self._best(kind) for kind in ("enrichment", "traits"))
        membership = self.present.result.membership
        self.membership = None if membership is None else membership.iloc[self.present.leaves]

    def overview(self) -> Html:
        subject, labels = self.subject, list(self.subject.anchors)
        result = self.present.result
        clades = result.clades.iloc[[result.flat[label] for label in labels]]
        columns: dict[str, Any] = {
            subject.cluster.capitalize(): [
                tag("a", self._titled(x), href=f"#{subject.anchors[x]}") for x in labels
            ],
            f"{subject.element.capitalize()}s": [len(self.present.central[x]) for x in labels],
            "Adjusted p": [_pvalue(x) for x in clades["pvalue_adj"]],
        }
        if "support" in clades:
            columns["Support"] = [f"{x:.0%}" for x in clades["support"]]
        if subject.has_modules:
            depth = get.modules(subject.adata, subject.key)["depth_correlation"]
            columns |= {"r with depth": [*map(_number, depth)]} if depth.notna().any() else {}
        columns["Hubs" if subject.has_modules else "Closest members"] = [
            ", ".join(self.present.leading(x, _N_LEADING)) for x in labels
        ]
        for heading, best, describe in (
            ("Best term", self.terms, lambda row: _cut(row["term"])),
            ("Strongest trait", self.traits, _trait_and_effect),
        ):
            if best is not None:
                tops = {x: own[0] for x, own in best.items() if own[0]["pvalue_adj"] <= SIGNIFICANT}
                columns[heading] = [describe(tops[x]) if x in tops else "" for x in labels]
        legend = (
            "Support is the share of random splits of the data that confirm a module. Hubs are "
            "the genes that correlate most with it. "
        ) * subject.has_modules + (
            f"Terms and traits are named here if their adjusted p is at most {SIGNIFICANT}."
        ) * (self.terms is not None or self.traits is not None)
        return joined(
            [
                table(list(columns), zip(*columns.values(), strict=True)),
                tag("p", legend, class_="note"),
            ]
        )

    def details(self) -> Html:
        return joined(self._detail(label) for label in self.subject.anchors)

    def index(self) -> dict[str, Any]:
        """Rows of [name, other name, its cluster's place or -1, its standing's place, r]."""
        subject, present = self.subject, self.present
        n = len(present.leaves)
        cluster, r = np.full(n, -1), np.full(n, np.nan)
        standing = np.full(n, f"in no {subject.cluster}", dtype=object)
        if self.membership is not None:
            r = self.membership["correlation"].to_numpy(np.float64)
            place = {label: index for index, label in enumerate(subject.anchors)}
            cluster = np.array([place.get(x, -1) for x in self.membership["nearest"]])
            why = self.membership["reason"].to_numpy(object, na_value="")
            standing = standing + " (" + why + np.where(cluster < 0, ")", "); nearest to")
        for index, places in enumerate(present.central.values()):
            cluster[places], standing[places] = index, "in"
        shown = own = present.names
        if present.result.axis == "var":
            order = np.append(
                present.positions, np.setdiff1d(range(subject.adata.n_vars), present.positions)
            )
            order = order.astype(np.int64)
            shown = symbols(subject.adata, subject.gene_symbols)[order]
            own = names_of(subject.adata, "var")[order]
        rest = len(shown) - n
        codes, standings = pd.factorize(np.append(standing, ["not clustered"] * rest))
        rows = zip(shown, own, [*cluster, *[-1] * rest], codes, [*r, *[np.nan] * rest], strict=True)
        return {
            "clusters": [
                [f"{subject.cluster} {subject.caption(x)}", y] for x, y in subject.anchors.items()
            ],
            "standings": list(standings),
            "rows": [
                [str(a), "" if a == b else str(b), int(c), int(d), _number(e)]
                for a, b, c, d, e in rows
            ],
        }

    def _best(self, kind: str) -> dict[str, list[dict[str, Any]]] | None:
        """Each cluster's best rows, and one more to show that there are others."""
        if (rows := self.subject.derived(kind)) is None:
            return None
        rows = strongest_first(rows) if kind == "traits" else significant(rows)
        rows = rows.groupby("module").head(self.most + 1)
        found: dict[str, list[dict[str, Any]]] = {}
        for row in rows.to_dict("records"):
            found.setdefault(row["module"], []).append(row)
        return found

    def _trait_cells(self, row: dict[str, Any]) -> list[str]:
        units = self.subject.reword(str(row["test"]).replace("cells", "cells or samples"))
        effect = "" if np.isnan(row["pvalue"]) else _number(row["effect"])
        return [_trait(row), effect, _pvalue(row["pvalue_adj"]), f"{row['n']:,} {units}"]

    def _titled(self, label: str) -> Html:
        color = self.present.result.colors[label]
        return joined([tag("i", style=f"background:{color}"), self.subject.caption(label)])

    def _detail(self, label: str) -> Html:
        subject, places = self.subject, self.present.central[label]
        names = [tag("span", name) for name in self.present.names[places]]
        about = f"({len(places):,} {subject.element}s): {', '.join(self.present.leading(label, 3))}"
        parts = [
            tag("summary", tag("b", self._titled(label)), f" {about}"),
            tag("h3", f"{subject.element.capitalize()}s" + ", hubs first" * subject.has_modules),
            tag("p", joined(names, " "), class_="members"),
        ]
        for title, best, headings, cells in (
            ("Terms", self.terms, ["Term", "Overlap", "Adjusted p", "Genes"], _term_cells),
            ("Traits", self.traits, ["Trait", "r", "Adjusted p", "Units"], self._trait_cells),
        ):
            if best is not None:
                rows = best.get(label, [])
                parts.append(tag("h3", title + f", the best {self.most}" * (len(rows) > self.most)))
                shown = table(headings, map(cells, rows[: self.most]))
                parts.append(shown if rows else tag("p", "None is significant."))
        return tag("details", *parts, id=subject.anchors[label])


def _term_cells(row: dict[str, Any]) -> list[str]:
    genes = str(row["genes"]).split(";")
    shown = ", ".join(genes[:_MOST_TERM_GENES]) + ", …" * (len(genes) > _MOST_TERM_GENES)
    overlap = f"{row['overlap']}\u00a0of\u00a0{row['term_size']}"
    return [_cut(row["term"]), overlap, _pvalue(row["pvalue_adj"]), shown]


def _trait(row: dict[str, Any]) -> str:
    return _cut(name_of_test(row["trait"], row["level"], row.get("group", "")))


def _trait_and_effect(row: dict[str, Any]) -> str:
    return f"{_trait(row)} (r\u00a0=\u00a0{_number(row['effect'])})"


def _cut(text: object) -> str:
    return str(text)[:_LONGEST_TERM] + "…" * (len(str(text)) > _LONGEST_TERM)


def _number(value: float) -> str:
    return "" if np.isnan(value) else f"{round(value, 2) + 0:.2f}".replace("-", "−")


def _pvalue(value: float) -> str:
    text = "not tested" if np.isnan(value) else f"{value:.2g}" if value else "<\u00a01e-300"
    return text.replace("-", "−")
