# A run is [L, beta, chains, cycles, warm-up]. A local cycle is eight sweeps, so that choosing a generator costs little.
compare_at: 128
series:
  - {title: smooth, model: o3, options: {},
     runs: [[32, 1.305, 8, 2000, 200], [64, 1.46, 4, 2500, 200], [128, 1.593, 2, 3000, 200], [256, 1.71, 1, 4000, 300]]}
  - {title: constant, model: o3, options: {kernels: constant},
     runs: [[32, 1.305, 8, 2000, 200], [64, 1.46, 4, 2500, 200], [128, 1.593, 1, 11000, 600]]}
  - {title: local, model: o3, options: {kernels: local, sweeps: 8},
     runs: [[32, 1.305, 8, 2000, 200], [64, 1.46, 3, 4000, 400], [128, 1.593, 1, 19000, 1200]]}
quick:
  compare_at: 8
  series:
    - {title: smooth, model: o3, options: {}, runs: [[4, 0.5, 4, 100, 20], [8, 0.9, 4, 200, 30]]}
    - {title: local, model: o3, options: {kernels: local, sweeps: 8}, runs: [[8, 0.9, 4, 200, 30]]}
