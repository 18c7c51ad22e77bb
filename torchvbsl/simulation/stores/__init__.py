"""`Simulations`, the store that keeps every row on disk for later fits."""
