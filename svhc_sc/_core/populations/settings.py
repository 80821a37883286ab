"""The tuned numbers of the search for populations. docs/populations.md describes the steps.

"By trial" marks a value that is not derived from anything. Such values were chosen with the data
sets of docs/benchmarks.md and the nulls of docs/calibration.md in view, so rerun both after a
change.

Read a number as `settings.NAME` where it is used, so that a test can replace it here.
"""

from __future__ import annotations

# --- The search (search.py) ---

SMALLEST_POPULATION = 3
"""One or two cells apart from all others cannot be told from outliers."""

MANY_CELLS = 150
"""From this many cells on, a clade is tested by the density between its sides, which assumes no
shape. Below, that has too little power, and the test is by simulation. By trial."""

MOST_GROUPS = 1000
"""Each group adds two candidates at every step, so the time grows with the square of this."""

MOST_CELLS_AS_LEAVES = 500
"""A tree with a leaf for each cell is of no use once its leaves cannot be read."""

MOST_POSITIONS = 1000
"""The quantiles of a side that are kept for plots. It bounds the size of a result."""


# --- The candidates (candidates.py, sharpness.py) ---

N_CUT_AXES = 4
"""The leading axes that are each cut in two. That allows for three gradients which are longer than
a gap. Cutting more found hardly any more gaps."""

HANDICAP_OF_CUT = 0.5
"""Among few cells, such a cut must be this much sharper than a clade. An even gradient gives a
sharp cut on every axis, which would otherwise make all gaps harder to prove. By trial."""


# --- Outliers (outliers.py) ---

OUTLIER_RATIO = 2.0
"""An outlier is this many times as far from its neighbours as they are from theirs. By trial."""

OUTLIER_DEVIATIONS = 3.0
"""It is also this many robust standard deviations more isolated than other cells, on a log scale.
The usual bound."""

OUTLIER_SUSPECTS = 80
"""Only this many cells, the farthest from the centre, are judged. Set by time."""


# --- Few cells (search.py, cloud.py) ---

FEW_MOST_AXES = 10
FEW_CELLS_PER_AXIS = 4
"""In more dimensions than these allow, any few cells can be set apart from the rest. By trial."""

FEW_TOP_MERGES = 6
"""The candidates are the sides of the highest merges of Ward's tree. More would find smaller
populations in one step, but make every boundary harder to prove. By trial."""


# --- Their null (simulation.py) ---

MOST_DRAWS = 1000
LEAST_ALLOWED_DRAWS = 80
"""Set by time. A clade is allowed its share of the draws, as it has of alpha, so the first splits
depend least on the seed. Only a boundary near its level uses them all."""

FIRST_SHARE = 1 / 16
FEWEST_DRAWS = 10
"""The first round of draws, which settles most single populations. Each later one doubles them."""

SETTLED_CHANCE = 0.005
SETTLED_FACTOR = 8.0
"""Simulation stops once the number of draws that beat the data is this unlikely at the level, or
the p-value is this many times above or below it. So seeds seldom matter."""

FEWEST_FOR_TAIL = 40
TAIL_SHARE = 0.1
FEWEST_IN_TAIL = 10
"""The highest draws, to which the tail is fitted if the data beats nearly all of them."""


# --- Many cells (many.py, candidates.py, cloud.py) ---

MANY_MOST_AXES = 50
MANY_CELLS_PER_AXIS = 10
"""Groups are often made from the same cells. With fewer cells for each axis, the held-out cells
would repeat that choice, and show a false gap. By trial."""

ENOUGH_ON_A_SIDE = 1500
"""A candidate is tested on a random part of the cells that leaves its smaller side at least this
many. More would add no power against a valley as deep as `DENSEST_VALLEY`."""

RARE_SHARE = 0.05
FRAGILE_SHARE_OF_LEVEL = 1e-6
"""A wide boundary is taken first if its side is this rare, and its p-value is above this share of
its level. A larger side can wait, and a bend shows better once other populations are gone. By
trial."""

N_PROPOSED_GROUPS = 20
"""Without the user's groups, each step cuts its cells into this many. By trial."""

RANDOM_SEED_SHARE = 1 / 3
FEWEST_RANDOM_SEEDS = 400
MOST_RANDOM_SEEDS = 1000
UNUSUAL_SEEDS = 100
"""The cells whose tree gives those groups. The unusual ones stand for rare populations, which a
random draw would miss. With more, runs agree better. Set by time, which grows with their square."""

UNUSUAL_SHARE = 0.01
"""The unusual seeds are spread over this share of the cells, or they would all be of the rarest
population."""

FARTHEST_MOVE_OF_CUT = 1 / 3
"""A cut may move to a gap that is within this share of its smaller side's cells. By trial."""

STRAY_SHARE = 0.05
"""If a cut takes less of a proposed group than this, those cells are a tail. By trial."""

SMALL_GROUP_SHARE = 0.25
"""A proposed group under this share of the smaller side is never cut in two. By trial."""

REFITS = 4
"""How often a candidate's direction is refitted. More let it drift away. By trial."""


# --- The valley between two sides (valley.py) ---

VALLEY_REACHES = (0.04, 0.12, 0.3)
"""How far a valley reaches into each side, as a share of the smaller side's cells. A narrow one
suits a clean gap, and a wide one a shallow dip. By trial."""

SIDE_WINDOWS = ((0.0, 1.0), (0.0, 0.85), (0.2, 0.8), (0.0, 0.5))
"""The parts of a side that are compared with the valley, as shares of its cells, counted from the
valley. A small side needs all its cells, and one with a long tail is better without. By trial."""

SEPARATION_REACH = 0.12
SEPARATION_WINDOW = (0.0, 0.6)
"""The one valley and window by which separation is measured. The window holds a side's peak, even
if it has a tail."""

WIDE_SEPARATION = 0.75
"""Gentle bends of simulated paths stay below this, and a flat shoulder seldom reaches it."""

DENSEST_VALLEY = 0.75
"""A valley must be thinner than this share of a side's density. A curved gradient shows shallower
dips when it is seen from one side, and many cells would make them significant. By trial."""


# --- Groups in a row (ladder.py) ---

LADDER_SHARE = 1 / 50
"""The share of a clade's level that goes to this test. Its p-values fall so fast with the gaps that
it needs little, and the main tests hardly miss this much."""

MOST_RUNGS = 100
"""Set by time, which grows with the square of this."""


# --- A thin side beside a dense one (shoulder.py) ---

LARGEST_SHOULDER = 0.2
LEAST_SPREAD_IN_SHOULDER = 1.5
"""A side may be a shoulder if it has at most this share of the cells, and this many times the
other's spread. A rare population that is as compact as the body seldom seems so wide. By trial."""


# --- Bends that look like valleys (bridge.py) ---

MOST_LINKED_CELLS = 1000
"""Set by time, which grows with the square of this."""

LINKS_PER_CELL = 10
FEWEST_LINKED_CELLS = 20
"""A side must have twice a cell's links, or they could not stay within it."""

MOST_BROKEN_IN_PATH = 1 / 6
"""A side is drawn out like a path if a cut across it breaks under this share of its links. A round
cloud loses about a quarter. It cannot bend, and its links say little about a gap. By trial."""

MOST_CROSSING = 0.25
"""A boundary is bridged if it breaks more than this share of the links that a cut through its side
breaks. An even path gives about 1. By trial."""

LEAST_BEND = 0.08
MOST_CELLS_IN_SPARSE_PATH = 500
"""Among fewer cells than this, a path is sparse, and chance thins it in places. There the sides
count as bent if a parabola explains this share of their second axis. By trial."""

SURE_BEND = 0.3
"""Among more cells, both sides must be bent this much, since a side that holds several populations
is a little bent too. By trial."""

MOST_CROSSING_IN_BEND = 0.1
"""As `MOST_CROSSING`, where the path bends. The thinnest place of a sparse path gives about 0.5,
and seldom less than this."""

WIDEST_BEND = 5.0
"""Sides that are farther apart than this many times the sum of their spreads have a gap, whatever
their links say: a few poor samples can link any two groups. Simulated bends seldom reach it."""


# --- A path of few cells (chain.py) ---

WIDEST_BEND_IN_CHAIN = 3.5
"""As `WIDEST_BEND`. That sides touch is weaker evidence than their links: a few real cell types
often look like a chain, and are mostly farther apart than this. By trial."""

AXES_OF_CHAIN = 4
"""A path bends within its first few axes, and the others add noise to every step. By trial."""

LEAST_LINE_IN_CHAIN = 0.55
"""The share of a chain's length that lies on one line. A round cloud of 24 cells has about this
much, and larger ones have less."""


# --- A bridged valley, seen close up (closeup.py) ---

MOST_CELLS_CLOSE_UP = 4000
"""More than are linked, since a side needs many cells to look straight. Set by time."""

MOST_SAG = 0.12
"""That of a quarter circle, whose bend thins its middle by a tenth. A larger bound lets simulated
paths through."""

CLOSE_UP_SEPARATION = 0.4
CLOSE_UP_LEVEL = 0.005
"""A straight valley overrules the links if it is this deep, and has a p-value this small. They
allow for a sag that is just within its bound, and for the several balls that are tried."""


# --- Batches of uneven make-up (make_up.py) ---

FINER_GROUPS = (4, 8, 16)
CELLS_PER_GROUP = 10
"""Two rough groups are made ever finer, while they have this many cells on average. By trial."""

SEEDS_OF_MAKE_UP = 300
"""The cells whose tree starts those groups. A population that they miss moves no batch's mean."""

MOST_REGROUPINGS = 4
SETTLED_SHARE = 0.01
"""The groups of one size are redrawn this often, or until less than this share of the cells move.
Set by time."""

LEAST_SHARPNESS_IN_BATCHES = 1.5
"""In standard errors beyond an even gradient. Simulated batches of one population that differ in
spread or skew stay below this in 97 runs of 100."""

UNEVENNESS_PER_TERM = 2
CELLS_IN_LARGE_BATCH = 100
"""Small batches could each be moved to fit the rough groups, which would make gaps. So below this
mean size, their make-up must explain this much for each term, as in Akaike's criterion."""


# --- The gap in each batch (batches.py) ---

WORST_CUT_OF_BATCH = 4.0
"""A batch's cut is about right if it leaves at most this many times the least sum of squares. It
then moves only to a gap close by. By trial."""


# --- A batch with no gap, beside one or two that have one (batches.py) ---

MAKE_UP_CONCENTRATION = 2
"""Of the beta distribution of a side's share of a batch. A uniform one has this much."""

DIRECTIONS_OF_SHIFT = 10
LEAST_SHIFT_VARIANCE = 1 / 16
"""A batch effect is taken to be spread over this many directions, and to reach at least a quarter
of the step between the sides. Both are rough guesses."""
