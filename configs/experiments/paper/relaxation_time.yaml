sides: [16, 32, 64, 128]
configurations: 3
delta_m2: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
betas: [0, 1, 2.5, 5, 10]
beta_side: 64
fit: {steps: 60, gradient: exact}
quick:
  sides: [8]
  configurations: 1
  delta_m2: [1.0e-1, 1.0e-3, 1.0e-5]
  betas: [0]
  beta_side: 8
  sweeps: 3
  fit: {steps: 5}
