"""Tables of text or xlsx. `sequence.py` has the steps."""
