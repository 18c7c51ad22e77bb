# Held-out simulations choose.
_name_: null
