"""The tuned numbers of the module rule."""

LEAST_CORE_CORRELATION = 0.02
"""Of a core. What is left of sequencing depth makes unrelated genes correlate a little."""
