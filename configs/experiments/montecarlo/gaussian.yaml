shape: [64, 64]
steps: 60
gaps: [1.0e-1, 1.0e-2, 1.0e-3, 1.0e-4, 1.0e-5, 1.0e-6]
sampling: {cycles: 500, warm_up: 50, chains: 4}
quartics: [1.0e-4, 1.0e-2]
quartic_sampling: {cycles: 700, warm_up: 200, chains: 4}
quick:
  shape: [8, 8]
  sweeps: 3
  steps: 0
  gaps: [1.0e-4]
  sampling: {cycles: 60, warm_up: 10, chains: 4}
  quartics: [1.0e-2]
  quartic_sampling: {cycles: 5, warm_up: 5, chains: 4}
