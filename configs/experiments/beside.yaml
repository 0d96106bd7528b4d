# In each turn, each version does one set-up and takes the median of `solves` solves.
# For the heat bath a solve is a sweep, and `fit` holds further arguments.
# A case without a field is a problem or a file as in the benchmark's suite `direct`, with totals for so many solves.
threads: 2
matrix_folder: ../shared/data/matrices
cases:
  256² SU(2):
    field: {shape: [256, 256], group: su2, beta: 1.0, sweeps: 20}
    operator: covariant_laplacian
    options: {delta_m2: 1.0e-6}
    fit: {steps: 0, learner: null}
    turns: 6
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
  16⁴ Wilson column: &column {<<: *propagator, point: false, solves: 5}
  16⁴ clover column: {<<: *column, options: {kappa: 0.1347, csw: 1.769}}
  16⁴ heat bath: {field: *qcd, operator: heatbath, options: {beta: 6.0}, fit: {group: su3}, turns: 2, solves: 2}
  16⁴ staggered:
    field: *qcd
    operator: staggered
    options: {mass: 0.001}
    fit: {steps: 0}
    turns: 3
    solves: 1
  128² cluster: &totals {problem: cluster, shape: [128, 128], counts: [1, 12, 1000], turns: 3}
  512² cluster: {<<: *totals, shape: [512, 512]}
  64² conductances: {<<: *totals, problem: conductances, shape: [64, 64]}
  256² conductances: {<<: *totals, problem: conductances, shape: [256, 256]}
  64² spin glass: {<<: *totals, problem: glass, shape: [64, 64]}
  256² spin glass: {<<: *totals, problem: glass, shape: [256, 256]}
  128² Anderson model: {<<: *totals, problem: anderson, shape: [128, 128]}
  256² Anderson model: {<<: *totals, problem: anderson, shape: [256, 256]}
  LFAT5: &file {file: LFAT5.mtx, counts: [1, 12, 1000], turns: 3}
  Journals: {<<: *file, file: Journals.mtx}
  lund_a: {<<: *file, file: lund_a.mtx}
  1138_bus: {<<: *file, file: 1138_bus.mtx.gz}
  mhd1280b: {<<: *file, file: mhd1280b.mtx}
  bcsstk13: {<<: *file, file: bcsstk13.mtx}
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
