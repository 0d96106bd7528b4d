side: 64
betas: [0, 1, 2.5, 5, 10, .inf]
configurations: 3
quick:
  side: 16
  betas: [1, .inf]
  configurations: 2
  sweeps: 3
