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
