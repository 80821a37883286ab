"""From a file to rows of cells, and from cells to numbers or annotations."""
