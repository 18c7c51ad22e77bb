"""The failed checks that keep a round from converging, whatever its errors."""

from typing import NamedTuple


class Obstacle(NamedTuple):
    """A failed check: the best grade that it allows, and the sentence that tells the user."""

    ceiling: str
    sentence: str


ON_ITS_WAY = Obstacle("none", "The simulations have not yet reached the posterior.")
WORSE_THAN_A_GUESS = Obstacle("none", "The emulator did worse than a guess on held-out simulations.")
NOTHING_FOUND = Obstacle("none", "The emulator has so far found nothing in the data, from few rows.")
UNCONTESTED = Obstacle(
    "none", "The emulator may lack something, and its rivals have had too few rows to try."
)
UNCOVERED = Obstacle("none", "Part of the posterior lies where few simulations were made.")
UNCHECKED = Obstacle("rough", "No held-out simulations have checked the emulator.")
NOT_GAUSSIAN = Obstacle("rough", "The emulator is Gaussian, and its own rows are not.")
REJECTED = Obstacle("good", "The last held-out simulations have not borne the emulator out.")
BARELY_CHECKED = Obstacle("good", "Too few simulations were held out to confirm the emulator.")
MOVING = Obstacle("good", "The last simulations moved the posterior by more than its error.")
