"""The search for gene modules: all cells propose them, and random splits of the cells confirm them.

Start at `search.py`, which calls the steps in order. docs/rules.md describes them.

    sums      deal the cells to folds; from one pass, the adjusted correlations in any set of folds
    cores     keep the genes that have partners, and find the coherent clades in their tree
    propose   grow the cores into modules, add the markers of rare cells, and look beneath them
    confirm   find cores in each split, test them on its held-out cells, and combine the splits
    assign    decide which genes are members, and check them within and across donors

`settings.py` has their tuned numbers, and `artefacts.py` the checks for outliers and smoothing.
What the rest of `_core` calls elements and records are genes and cells here.
"""
