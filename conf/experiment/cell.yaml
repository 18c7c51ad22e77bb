# @package _global_
# Cell motility: VBSL at three numbers of draws, beside MCMC. Reduced, unless full_size=true.
defaults:
  - override /model: cell

seed: 0
# The paper names no start. This one is 10 to 25 times wider than the posterior, and well off it.
start:
  p_move: [0.5, 0.1]
  p_birth: [0.003, 0.003]

cases:
  S_100: [method=vbsl, method.draws=100, method.simulations_per_draw=300, method.iterations=25]
  S_200: [method=vbsl, method.draws=200, method.simulations_per_draw=300, method.iterations=25]
  S_500: [method=vbsl, method.draws=500, method.simulations_per_draw=300, method.iterations=25]
  mcmc: [method=bsl_mcmc, method.simulations_per_draw=2500, method.population=16, method.chains=8,
    method.warmup=5, method.iterations=80]
  vbsl_paper: [method=vbsl_paper, method.draws=100, method.simulations_per_draw=300, method.iterations=25]

full_size_cases:
  S_100: [method.simulations_per_draw=1000]
  S_200: [method.simulations_per_draw=1000]
  S_500: [method.simulations_per_draw=1000]
  mcmc: [method.simulations_per_draw=5000, method.chains=1, method.iterations=50000]
  vbsl_paper: [method.simulations_per_draw=1000]
