"""Gene modules: all records propose them, and random splits vote. `search.py` is the sequence."""
