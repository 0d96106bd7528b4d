# In each turn, each version does one set-up and takes the median of `solves` solves.
# For the heat bath a solve is a sweep, and `fit` holds further arguments.
threads: 2
cases:
  256² SU(2):
    field: {shape: [256, 256], group: su2, beta: 1.0, sweeps: 20}
    operator: covariant_laplacian
    options: {delta_m2: 1.0e-6}
    fit: {steps: 0, learner: null}
    turns: 12
    solves: 7
  16⁴ Wilson propagator, m = -0.8: &propagator
    field: &qcd {shape: [16, 16, 16, 16], group: su3, beta: 6.0, sweeps: 100}
    operator: wilson
    options: {mass: -0.8}
    point: true
    fit: {steps: 0}
    turns: 2
    solves: 1
  16⁴ Wilson propagator, m = -0.815: {<<: *propagator, options: {mass: -0.815}}
  16⁴ clover propagator: {<<: *propagator, options: {kappa: 0.1347, csw: 1.769}}
  16⁴ heat bath: {field: *qcd, operator: heatbath, options: {beta: 6.0}, fit: {group: su3}, turns: 2, solves: 2}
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
