# A run is [L, beta, chains, cycles, warm-up].
series:
  - {title: CP³, model: cp3, options: {},
     runs: [[16, 3.42, 16, 4000, 300], [32, 3.78, 12, 4500, 300], [64, 4.07, 6, 6000, 400], [128, 4.36, 1, 11000, 600]]}
  - {title: SU(3)×SU(3), model: su3, options: {},
     runs: [[16, 4.3, 16, 4000, 300], [32, 4.86, 12, 4500, 400], [64, 5.31, 6, 5000, 500], [128, 5.73, 1, 11000, 700]]}
quick:
  series:
    - {title: CP³, model: cp3, options: {}, runs: [[3, 1.0, 6, 200, 40], [6, 2.0, 6, 200, 40]]}
