# @package _global_
# The ten public tasks at 10,000 simulations, scored by C2ST. First: pip download --no-deps sbibm
defaults:
  - override /model: target

max_simulations: 10000
seed: 0
figures_by: model.task
model:
  _target_: torchvbsl.models.public.PublicTask
  task: two_moons
  observation: 1
  wheel: null

hydra:
  sweeper:
    params:
      model.task: gaussian_linear,gaussian_linear_uniform,bernoulli_glm,bernoulli_glm_raw,sir,lotka_volterra,gaussian_mixture,two_moons,slcp,slcp_distractors
