import pytest
from torch.distributions import Normal

import torchvbsl
from torchvbsl.simulation.seeded import SeededSimulator


class Rows(SeededSimulator):
    def simulate(self, theta, seeds):
        return theta


@pytest.mark.parametrize("observed", [[0.5], {"y": 0.5}])
def test_names_are_refused_for_a_simulator_of_rows(observed):
    with pytest.raises(ValueError, match="Leave named out"):
        torchvbsl.fit(Rows(), {"a": Normal(0.0, 1.0)}, observed, named=True)
