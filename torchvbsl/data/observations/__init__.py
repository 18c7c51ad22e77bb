"""Reading a data file, as people save it, into the arrays that a model takes."""
