"""A fit's use of stored simulations: opening them, testing them, and taking rows from them."""
