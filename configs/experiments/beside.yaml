# In each turn, each version does one set-up and takes the median of `solves` solves.
threads: 2
cases:
  256² SU(2):
    field: {shape: [256, 256], group: su2, beta: 1.0, sweeps: 20}
    operator: covariant_laplacian
    options: {delta_m2: 1.0e-6}
    fit: {steps: 0, learner: null}
    turns: 12
    solves: 7
  16⁴ Wilson:
    field: &qcd {shape: [16, 16, 16, 16], group: su3, beta: 6.0, sweeps: 100}
    operator: wilson
    options: {mass: -0.8}
    fit: {steps: 0}
    turns: 3
    solves: 3
  16⁴ clover propagator:
    field: *qcd
    operator: wilson
    options: {kappa: 0.1347, csw: 1.769}
    point: true
    fit: {steps: 0}
    turns: 2
    solves: 1
  16⁴ staggered:
    field: *qcd
    operator: staggered
    options: {mass: 0.001}
    fit: {steps: 0}
    turns: 3
    solves: 1
quick:
  threads: 1
  cases:
    16² SU(2):
      field: {shape: [16, 16], group: su2, beta: 1.0, sweeps: 3}
      operator: covariant_laplacian
      options: {delta_m2: 1.0e-4}
      fit: {steps: 0, learner: null}
      turns: 2
      solves: 1
