"""`tl.module_enrichment`: the tool, the genes that it counts, and its table."""
