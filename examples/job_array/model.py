"""The prior and the observation. The simulator is `task.py`, which the cluster runs."""

from torch.distributions import Uniform

prior = {"growth": Uniform(0.0, 1.0), "capacity": Uniform(50.0, 300.0)}
observed = [19.0, 66.0, 128.0, 163.0]
