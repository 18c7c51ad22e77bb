# @package _global_
# The adaptive rate, ours and as printed, against three schedules, from three starts, at the paper's size.
defaults:
  - override /model: stable
  - override /method: vbsl
  - override /family: natural

seed: 0
figures_by: case
model:
  summaries: mcculloch
method:
  draws: 500
  simulations_per_draw: 50
  iterations: 60
  average: false

# Each sd is 0.2 on the transformed scale. Start a is McCulloch's estimate from the bundled data.
cases:
  start_a: ["start={alpha: [1.3074, 0.03192], beta: [0.6498, 0.05778], gamma: [0.9779, 0.1956], delta: [-0.0027, 0.2]}"]
  start_b: ["start={alpha: [1.5, 0.04444], beta: [0.5, 0.075], gamma: [3, 0.6], delta: [0, 0.2]}"]
  start_c: ["start={alpha: [1.5, 0.04444], beta: [0, 0.1], gamma: [2, 0.4], delta: [0, 0.2]}"]
  vbsl_paper_start_b: [method=vbsl_paper, family=cholesky, optimizer=adaptive_as_printed,
    "start={alpha: [1.5, 0.04444], beta: [0.5, 0.075], gamma: [3, 0.6], delta: [0, 0.2]}"]

hydra:
  sweeper:
    params:
      optimizer: adaptive_natural,adaptive_as_printed,schedule_2_5,schedule_5,schedule_10
