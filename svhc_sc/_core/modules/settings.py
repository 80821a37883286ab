"""The tuned numbers of the module rule, by step. docs/rules.md describes the steps.

"By trial" marks a value that is not derived from anything. Such values were chosen with the real
and simulated data sets of docs/benchmarks.md in view, so rerun those benchmarks after a change.

Read a number as `settings.NAME` where it is used, so that a test can replace it here.
"""

from __future__ import annotations

from typing import NamedTuple


class LikelihoodThreshold(NamedTuple):
    """The log likelihood ratio that a core needs: `bonferroni_weight` × bound + `margin`.

    The bound is Bonferroni's, at `CORE_ALPHA`, over all sets of genes of the core's size.
    """

    bonferroni_weight: float
    margin: float


# --- Least data (search.py) ---

FEWEST_TO_PROPOSE = 6
"""The fewest cells from which modules are proposed without validation. Three samples against three
is the smallest design on which shuffled genes were shown to give none."""


# --- Splits (sums.py) ---

N_SPLITS = 16
"""With a single split, the modules would depend on the seed. By trial."""

N_FOLDS = 12
"""Splits are made of whole folds. More folds give more distinct splits, but each holds sums for all
pairs of genes, so memory grows with them. By trial."""

BLOCKS_PER_FOLD = 32
"""The held-out test resamples blocks of cells, so that its cost does not grow with the cells.
Fewer blocks would leave it fewer degrees of freedom. By trial."""


# --- Sums (sums.py) ---

MOST_CELLS_KEPT = 128
"""Up to this many cells, multiplying their values for each split is faster than adding up the
folds' sums of pairs. Set by time; it changes no result."""


# --- The screen of all genes, and rounds (cores.py, search.py) ---

MOST_SEARCHED = 4096
"""The most genes that are searched at once. Set by memory: the search takes about 50 N² bytes,
which is 0.8 GB here."""

N_MOST_VARIABLE = 2000
"""If more genes have strong partners than that, the first round takes this many, the most variable.
It is the customary number, so the programs that a user would find with it are found first."""

GENES_PER_ROUND = 2048
"""The genes in each later round. The time for each gene grows with this."""

CHANCE_PARTNERS = 0.5
"""The strong partners that an unrelated gene is expected to have among all genes. With a laxer
bound, unrelated genes would fill the screen. By trial."""


# --- The screen before each tree (cores.py, sums.py) ---

PARTNER_STANDARD_ERRORS = 3.0
"""Two genes are partners if their correlation is this many standard errors above zero. It keeps
genes that correlate with nothing out of the tree. By trial."""

DISCOUNTED_CELLS = 2
"""The correlation that this many cells alone could cause is discounted. Rare genes that meet in a
cell or two would otherwise be the tightest clades of all. By trial."""

MOST_DISCOUNTED_VARIANCE = 0.9
"""The largest share of a gene's variance that is put down to those cells. Correlations are rescaled
by what is left, so it must stay clear of 1. By trial."""


# --- Cores (cores.py) ---

LEAST_CORE_CORRELATION = 0.02
"""A core's mean correlation must exceed this, since what is left of sequencing depth makes
unrelated genes correlate a little. So must that of partners. It is also the null of the held-out
test. By trial."""

ONE_FACTOR_CORRELATION = 0.85
"""Two sets of genes whose factors correlate more than this are one program. It keeps a large
program from being cut into pieces. By trial."""

CORE_ALPHA = 0.05
"""The level of Bonferroni's bound, which allows for the tree having picked a core from all sets of
its size. The customary 5%."""


# --- The markers of fine groups of cells (propose.py) ---

FEWEST_TO_GROUP = 200
"""Among fewer cells or samples, a type large enough to confirm is not rare."""

MOST_GROUPED = 4096
"""The cells that are drawn for the fine groups. Set by time."""

AXES_TO_GROUP = 30
"""The groups are made on this many rough principal axes. The customary number; set by time."""

LARGEST_Z = 10
"""Standardised values are clipped here, as in scanpy's tutorials."""

LARGEST_RARE_SHARE = 0.05
"""The tree of genes finds the program of a larger share of the cells."""

QUANTILE_ELSEWHERE = 0.9
"""A marker is measured against this quantile of the fine groups, so that genes which a common type
shares come last. By trial."""

N_MARKERS = 8
"""The genes in a group's core, or `min_size` if that is more. By trial."""


# --- Proposing modules (propose.py) ---

PROPOSED_CORE_THRESHOLD = LikelihoodThreshold(bonferroni_weight=1, margin=40)
"""Stricter than the splits' threshold, since a module that they could barely confirm would depend
on the seed. By trial."""

GROWTH_ROUNDS = 4
"""The rounds in which genes join modules and the scores are weighed anew. A fixed number bounds the
time, whether or not the members settle. By trial."""

REPEAT_STANDARD_ERRORS = 1.5
"""A module is a repeat unless its factor's correlation with each stronger one is this many standard
errors below `ONE_FACTOR_CORRELATION`. With few cells, one program could otherwise be found twice.
By trial."""


# --- Looking beneath the first modules (propose.py, assign.py) ---

CELLS_PER_REGRESSED_SCORE = 8
"""At most one module's score is regressed out for this many cells, since each costs a degree of
freedom. By trial."""

HIDDEN_CORE_THRESHOLD = LikelihoodThreshold(bonferroni_weight=1, margin=120)
"""Stricter again, since residuals also hold what a straight line missed of the first modules.
By trial."""

N_PROTECTED_HUBS = 10
"""A first module never loses this many of its strongest genes, or `min_size` if that is more, to a
hidden module. So it cannot be hollowed out. By trial."""


# --- Confirming modules (confirm.py) ---

SPLIT_CORE_THRESHOLD = LikelihoodThreshold(bonferroni_weight=0.5, margin=0)
"""Lax, since a split's cores are only hypotheses, which its held-out cells then test. By trial."""

RIVAL_STANDARD_ERRORS = 2
"""A core must be shown to differ from its rival only if the two correlate by this many standard
errors. A core is thus not held back by a rival that it has nothing to do with. By trial."""

LEAST_MATCH_CORRELATION = 0.8
"""A split's core stands for a module if their factors correlate at least this much. It keeps a
module from borrowing the p-value of another program. By trial."""

SPLIT_QUANTILE = 0.25
"""A module's p-value is this quantile of the splits' p-values, divided by this share. So one lucky
split cannot validate it. Any share that is fixed in advance is valid; this one is by trial."""


# --- Members (assign.py) ---

LEAST_MEMBER_CORRELATION = 0.08
"""With very many cells, the faintest correlation with a module is significant. A member must also
reach this. By trial."""

MEMBER_ALPHA = 0.05
"""The members that chance is expected to give, among all genes and modules together (Bonferroni).
The customary 5%."""

MEMBER_FDR = 0.05
"""In a module that is not validated, the share of its members that chance is expected to give
(Benjamini-Hochberg). With six samples, `MEMBER_ALPHA` would ask for a correlation of 0.997. The
customary 5%."""

N_HUBS = 5
"""Members are measured against the mean correlation of this many of their module's strongest genes,
so that no single gene sets the bar. By trial."""

SHARE_OF_HUBS = 0.3
"""A member reaches this share of the hubs' correlation. It keeps a strong module from collecting
the many genes that follow it faintly. By trial."""

CLEAR_SHARE_OF_HUBS = 0.6
"""A gene that reaches this share of the hubs' correlation is a member even if it also follows
another module. So a module keeps its strong genes beside a related one. By trial."""

RUNNER_UP_SHARE = 0.6
"""A weaker gene is "between modules" if its correlation with another module exceeds this share of
that with its best. Its label would say little. By trial."""

WITHIN_DONOR_ALPHA = 0.05
"""The level of the one-sided t-test of a member's correlations within donors, which keeps a few
donors from carrying it. The customary 5%."""

LEAST_SHARE_HOLDING = 0.5
"""Where cells are resampled, a module holds in the donors if this share of its members does. Its
other members are then tested at `MEMBER_ALPHA` among members, not among all genes. By trial."""

MOST_OWED_TO_DONORS = 0.2
"""Where cells are resampled, a member stays if the donors' means make up no more than this share of
its correlation. So donors that do not differ cost no weak member. By trial."""


# --- Families (search.py) ---

LEAST_FAMILY_CORRELATION = 0.25
"""Modules share a parent only if their scores correlate at least this much on average. Otherwise,
with many cells, nearly all would. By trial."""

FAMILY_STANDARD_ERRORS = 3
"""That correlation must also be this many standard errors above zero, since few donors or samples
could reach it by chance. By trial."""


# --- The warning about outliers (artefacts.py). These change no module. ---

OUTLIER_VARIANCE_SHARE = 0.1
"""A cell is named only if it holds more than this share of the genes' variance, enough to shape the
modules. By trial."""

OUTLIER_TIMES_TYPICAL = 5
"""The modules must also explain it this many times worse than the median cell. The extreme of a
real program is thus not named. By trial."""

OUTLIER_PASS_SLACK = 2
"""The pass that looks for outliers is skipped if the genes' extremes, all in one cell, would fall
this many times short of `OUTLIER_VARIANCE_SHARE`. A safety factor, since those extremes are taken
before adjustment."""
