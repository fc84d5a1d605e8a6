"""The first pass over files of emissions, and the second pass over lattices."""
