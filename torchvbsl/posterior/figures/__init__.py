"""The figures of a posterior and of its predictions."""
