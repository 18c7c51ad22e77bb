# @package _global_
# VBSL against VBIL at two variances of the log-likelihood, on 4 and on 8 zeros, at the paper's size.
defaults:
  - override /model: normal_location
  - override /family: natural
  - override /optimizer: natural

seed: 0
figures_by: model.n

cases:
  vbsl_4: [model.n=4, method=vbsl]
  vbil_0.1_4: [model.n=4, method=vbil, method.sizing=sequential, method.max_simulations_per_draw=100000,
    method.target_variance=0.1, likelihood=abc_kernel, likelihood.tolerance=0.1282]
  vbil_0.5_4: [model.n=4, method=vbil, method.sizing=sequential, method.max_simulations_per_draw=100000,
    method.target_variance=0.5, likelihood=abc_kernel, likelihood.tolerance=0.1282]
  vbsl_8: [model.n=8, method=vbsl]
  vbil_0.1_8: [model.n=8, method=vbil, method.sizing=sequential, method.max_simulations_per_draw=100000,
    method.target_variance=0.1, likelihood=abc_kernel, likelihood.tolerance=0.1139]
  vbil_0.5_8: [model.n=8, method=vbil, method.sizing=sequential, method.max_simulations_per_draw=100000,
    method.target_variance=0.5, likelihood=abc_kernel, likelihood.tolerance=0.1139]
  vbsl_paper_4: [model.n=4, method=vbsl_paper]
  vbsl_paper_8: [model.n=8, method=vbsl_paper]

hydra:
  sweeper:
    params:
      method.draws: 100
      method.simulations_per_draw: 50
      method.iterations: 100
      method.average: false
