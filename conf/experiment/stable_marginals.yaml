# @package _global_
# The alpha-stable posterior from VBSL at two sizes, beside ABC and MCMC, at the paper's size.
defaults:
  - override /model: stable

seed: 0
model:
  summaries: mcculloch

cases:
  vbsl_N_50: [method=vbsl, method.draws=500, method.simulations_per_draw=50]
  vbsl_N_100: [method=vbsl, method.draws=500, method.simulations_per_draw=100]
  abc: [method=abc, method.simulations=1000000, method.accepted=1000, method.rounds=1]
  mcmc: [method=bsl_mcmc, method.effective_size=2000]
  vbsl_paper: [method=vbsl_paper, method.draws=500, method.simulations_per_draw=50, method.iterations=100,
    "start={alpha: [1.3074, 0.03192], beta: [0.6498, 0.05778], gamma: [0.9779, 0.1956], delta: [-0.0027, 0.2]}"]
