# @package _global_
# The natural gradient against Adadelta on one, two and three currencies. Reduced, unless full_size=true.
defaults:
  - override /model: g_and_k
  - override /method: vbsl

seed: 0
figures_by: case

# The paper's starts, moved from the transformed scale to the parameters' own.
cases:
  one:
    - data.columns=[USD]
    - method.draws=500
    - method.simulations_per_draw=100
    - trainer.max_steps=600
    - "start={A_USD: [0, 0.00005], B_USD: [0.009121, 0.0002358], g_USD: [-0.2449, 0.1486], k_USD: [0.15, 0.05534]}"
  two:
    - data.columns=[USD,JPY]
    - method.draws=200
    - method.simulations_per_draw=50
    - trainer.max_steps=150
    - "start={A_USD: [0, 0.00005], B_USD: [0.009121, 0.0002358], g_USD: [-0.2449, 0.1486], k_USD: [0.15, 0.05534],
      A_JPY: [0, 0.00005], B_JPY: [0.009121, 0.0002358], g_JPY: [-0.2449, 0.1486], k_JPY: [0.15, 0.05534]}"
  three:
    - data.columns=[USD,JPY,EUR]
    - method.draws=300
    - method.simulations_per_draw=60
    - trainer.max_steps=80
    - after=two
    - "start={A_EUR: [0, 0.00007071], B_EUR: [0.009121, 0.0002358], g_EUR: [-0.2449, 0.1486], k_EUR: [0.15, 0.05534]}"
  one_vbsl_paper:
    - data.columns=[USD]
    - method=vbsl_paper
    - optimizer=adaptive_as_printed
    - method.draws=500
    - method.simulations_per_draw=100
    - trainer.max_steps=600
    - "start={A_USD: [0, 0.00005], B_USD: [0.009121, 0.0002358], g_USD: [-0.2449, 0.1486], k_USD: [0.15, 0.05534]}"

full_size_cases:
  one: [trainer.max_steps=5000]
  two: [method.draws=500, method.simulations_per_draw=100, trainer.max_steps=5000]
  three: [method.draws=500, method.simulations_per_draw=500, trainer.max_steps=5000]

hydra:
  sweeper:
    params:
      optimizer: adaptive_natural,adadelta
