"""Natural-gradient descent at a given rate."""

from torch import Tensor

from torchvbsl.optim.family_optimizer import Families, FamilyOptimizer
from torchvbsl.optim.guarded import Step


class NaturalGradient(FamilyOptimizer):
    """`λ ← λ - lr F⁻¹ g`, for a family's parameters `λ`, Fisher matrix `F` and gradient `g`.

    This is step 2(d) of Algorithm 1 in Ong, Nott, Tran, Sisson and Drovandi (2018). As in step 2(e), a step
    that would leave the family is rejected. It is also counted.

    Args:
        q: A family, an iterable of families, or a module that contains some.
        lr: The step size. 1 is a full step; noisy gradients need less, or `RobbinsMonro`.
        maximize: Climb the objective instead.
    """

    def __init__(self, q: Families, lr: float, *, maximize: bool = False) -> None:
        super().__init__(q, {"lr": lr, "maximize": maximize})

    def _step_group(self, index: int, gradients: list[Tensor | None]) -> Step:
        family, step_size = self.families[index], float(self.param_groups[index]["lr"])
        values = family.moved(self._direction(index, gradients), step_size)
        (valid,) = yield [family.validity(values)]
        if not valid:
            return None
        self._assign(index, values)
        return step_size
