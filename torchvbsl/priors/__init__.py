"""The user's prior as a density over unconstrained coordinates, with its supports and transforms."""
