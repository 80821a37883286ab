"""What `tl.modules` advises when it has no module to give."""

from __future__ import annotations

from .._core.data.prepare import Prepared
from .._core.modules.feasibility import keep_unvalidated
from .._core.runtime.audience import cell_noun, option, worded
from .._core.validation.clades import Outcome


def advise_on_no_modules(prepared: Prepared, outcome: Outcome) -> str:
    """Say why there is no module, and what to try."""
    noun = cell_noun()
    all_genes = worded(python="`mask_var=None`", command="--all-genes")
    if outcome.proposed is not None:
        return f"Try more {noun}s, more genes ({all_genes}) or a lower {option('min_size')}."
    if outcome.n_unconfirmed:
        return _explain_unconfirmed(prepared, outcome.n_unconfirmed, noun)
    return (
        f"Try more {noun}s (or donors, with {option('resample_by')}), more genes "
        f"({all_genes}), a lower {option('min_size')} or a higher {option('alpha')}."
    )


def _explain_unconfirmed(prepared: Prepared, n_modules: int, noun: str) -> str:
    design = prepared.whole.design
    units = f"donors or other groups of {noun}s" if design.grouped else f"{noun}s"
    proposed = "1 module was" if n_modules == 1 else f"{n_modules:,} modules were"
    return (
        f"{proposed} proposed, but {design.n_units:,} {units} were too few to confirm any: a "
        "module must be found again in one part of them, and hold in the other. "
        f"{keep_unvalidated()} keeps what was proposed, marked as not validated."
    )
