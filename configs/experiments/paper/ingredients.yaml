shape: [32, 32]
delta_m2: [1.0e-2, 1.0e-6]
steps: 200
quick:
  shape: [8, 8]
  delta_m2: [1.0e-2]
  steps: 3
  sweeps: 3
