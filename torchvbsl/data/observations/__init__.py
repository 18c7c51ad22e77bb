"""From a file, as people save it, to the arrays that a model takes."""
