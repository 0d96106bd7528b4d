# A run is [L, beta, chains, cycles, warm-up].
series:
  - {title: CP³, model: cp3, options: {}, runs: [[32, 3.79, 8, 2500, 300], [64, 4.08, 4, 3500, 300], [128, 4.37, 1, 8000, 500]]}
  - {title: SU(3)×SU(3), model: su3, options: {},
     runs: [[32, 4.82, 8, 2500, 300], [64, 5.3, 4, 3500, 400], [128, 5.8, 1, 8000, 600]]}
quick:
  series:
    - {title: CP³, model: cp3, options: {}, runs: [[3, 1.0, 6, 200, 40], [6, 2.0, 6, 200, 40]]}
