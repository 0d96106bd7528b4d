lattices: [[6, 6, 6, 6], [9, 9, 9, 9]]
betas: [0, 2.3, 5, .inf]
delta_m2: [1.0e-1, 1.0e-3, 1.0e-6]
tails:
  - {shape: [36, 36], beta: 1}
  - {shape: [9, 9, 9, 9], beta: 2.3}
criterion: {shape: [6, 6, 6, 6], beta: 2.3}
fit: {gradient: exact}
sweeps: 10
quick:
  lattices: [[6, 3, 3, 3]]
  betas: [2.3]
  delta_m2: [1.0e-4]
  tails:
    - {shape: [9, 9], beta: 1}
  criterion: {shape: [4, 4], beta: 1}
  fit: {steps: 5}
  sweeps: 3
