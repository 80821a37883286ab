"""The search for gene modules: all cells propose them, and random splits of the cells confirm them.

Start at `search.py`, which calls the steps in order. docs/modules.md describes the rule.

    rounds      run the steps below on each batch of genes
    splits      deal the cells to folds, and choose the folds that each split holds out
    sums        sum the products of all pairs of genes in each fold, in one pass
    residuals   from those sums, the adjusted correlations in any set of folds
    screen      keep the genes that have enough correlated partners
    cores       find the coherent clades in the tree of those genes
    propose     grow the cores of all cells into modules, and look beneath them for hidden ones
    confirm     find cores in each split, and combine their p-values for each module
    held_out    test a split's cores on the cells that it held out
    assign      decide which genes are members of the validated modules
    donors      check that the members follow their module within donors, or across them
    families    nest related modules, and build the tree that is stored
    outliers    name outlying cells, or rank the data to resist them

`settings.py` has their tuned numbers, and `feasibility.py` the checks before the search.
`smoothing.py` tells values that were smoothed, which cannot be validated.

What the rest of `_core` calls elements and records are always genes and cells here. A bulk sample
counts as a cell.
"""
