"""The tuned numbers of the search for populations. docs/populations.md describes the steps.

"By trial" marks a value that was chosen with the data sets of docs/benchmarks.md and the nulls of
docs/calibration.md in view, so rerun both after a change.
"""

from __future__ import annotations

# --- The groups that the search starts from (cells.py) ---

SMALLEST_POPULATION = 3
"""One or two cells apart from all others cannot be told from outliers."""

MOST_GROUPS = 1000
MOST_SEEDS = 5000
"""The fine groups, and the cells whose tree gives them. Set by time."""

OUTLIER_RATIO = 2.0
"""An outlier is this many times as far from its neighbours as they are from theirs. By trial."""

ROUGH_GROUPS = (2, 4, 8, 16)
"""Batches are fitted with this many groups in turn. Fine ones would each lie in one batch."""

MIXED_SHARE = 0.25
"""A group straddles a gap if this share of its cells lies beyond it, and shares a population of
which other groups have as much. Stray labels and doublets stay below it."""

# --- Merging (search.py) ---

N_NEIGHBOURS = 4
"""A group is compared with this many. A single pair with no valley is enough to go on merging."""

OVERLAPPING = 1.3
"""The halves of a normal cloud are this far apart, in the sum of their standard deviations. Small
groups that are closer are merged without a test."""

# --- Comparing two groups (pair.py) ---

MANY_CELLS = 150
"""From this many cells on, a pair is tested by the density between its sides, which assumes no
shape. Below, that has too little power, and the test is by simulation. By trial."""

ENOUGH_ON_A_SIDE = 1000
"""More cells would add no power against a valley as deep as `DENSEST_VALLEY`."""

CELLS_PER_AXIS = 10
"""Groups are made from the same cells. With fewer cells for each axis, the held-out cells would
repeat that choice, and show a false gap. By trial."""

FEW_MOST_AXES = 10
FEW_CELLS_PER_AXIS = 4
"""The same for the simulation, whose draws repeat that choice too. By trial."""

LEAST_WITHIN_BATCHES = 0.15
"""If less of the contrast between two groups lies within batches, they are confounded. By trial."""

SMALL_BATCH = 16
"""Among many cells, batches with fewer than this on average are not fitted with two groups, since
they could be moved until the groups part. By trial."""

N_LINKS = 10
LEAST_BRIDGE = 0.1
"""A boundary is bridged if it breaks this share of the links between neighbours that a cut through
either side breaks. An even path gives about 1, and its thinnest place seldom under this."""

# --- The valley (pair.py) ---

VALLEY_REACHES = (0.04, 0.12, 0.3)
"""How far a valley reaches into each side, as a share of the smaller side's cells. A narrow one
suits a clean gap, and a wide one a shallow dip. By trial."""

SIDE_WINDOWS = ((0.0, 1.0), (0.0, 0.85), (0.2, 0.8), (0.0, 0.5))
"""The parts of a side that are compared with the valley, as shares of its cells, counted from the
valley. A small side needs all its cells, and one with a long tail is better without. By trial."""

DENSEST_VALLEY = 0.75
"""A valley must be thinner than this share of a side's density. A curved gradient shows shallower
dips when it is seen from one side, and many cells would make them significant. By trial."""

DENSEST_IN_TAIL = 0.25
"""A valley that is thinner than this is compared with a tail too. By trial."""

SHARE_FOR_SHOULDER = 1 / 4
"""Poor cells may be strewn evenly, far out from a body. So whatever a tail says, the valley must
hold against an even density at this share of alpha."""

# --- The simulation (pair.py) ---

TOP_MERGES = 6
CUT_AXES = 4
"""Where a group or a draw may be divided. More would make every boundary harder to prove."""

HANDICAP_OF_CUT = 0.5
"""An even gradient has a sharp cut on every axis, which real clouds seldom have. By trial."""
