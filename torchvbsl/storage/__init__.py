"""Saving state, in files that are written atomically, carry a format version and hold no code."""
