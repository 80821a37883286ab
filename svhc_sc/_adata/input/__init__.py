"""From an AnnData and the user's options to the arrays that the core takes."""
