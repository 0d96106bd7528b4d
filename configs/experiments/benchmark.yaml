# A Laplacian is SU(2) at beta = 1 and delta_m2 = 1e-6, unless its case says otherwise.
threads: 2
runs: 5  # a time is the median of this many, or of as many as fit into a few seconds
fit: {}
small: {shape: [64, 64]}
two_dimensions:
  - {shape: [256, 256]}
  - {shape: [1024, 1024]}
four_dimensions:
  - {shape: [16, 16, 16, 16], group: su2, beta: 2.3}
  - {shape: [16, 16, 16, 16], group: su3, beta: 6.0}
composed: [256, 256]
heavy: {shape: [128, 128], delta_m2: 1.0}
media: {flat: 512, small: 256, cube: 64, steps: 30, conductance_shift: 1.0e-6}
modes: {side: 256, k: 8}
# From the SuiteSparse collection. The suite is skipped where the folder is absent.
matrix_folder: ../shared/data/matrices
matrices: [LFAT5.mtx, Journals.mtx, lund_a.mtx, 1138_bus.mtx.gz, mhd1280b.mtx, bcsstk13.mtx]
wilson_scan: {file: ../shared/data/gauge/milc_le_8888_b6.0.milc, masses: [-0.8, -0.75, -0.7, -0.6, -0.5], fit: {}}
qcd: {shape: [16, 16, 16, 16], group: su3, beta: 6.0, sweeps: 100}
# The first of these at which BiCGStab converges within the limit, for all 12 columns, is the one raced.
wilson: {masses: [-0.82, -0.815, -0.81, -0.8], limit: 1500}
staggered: {mass: 0.001}
schwinger:
  field: {shape: [256, 256], group: u1, beta: 6.0, sweeps: 500}
  distances: [1.0e-1, 1.0e-2, 1.0e-3]
  fit: {}
learners:
  # For each pretrained learner, a β between those of its training, and one beyond.
  gauge:
    - {name: su2-2d, group: su2, betas: [1, 12], shapes: [[64, 64], [128, 128], [512, 512]]}
    - {name: u1-2d, group: u1, betas: [1, 8], shapes: [[64, 64], [128, 128], [512, 512]]}
    - {name: su3-4d, group: su3, betas: [6, 7], shapes: [[16, 16, 16, 16]]}
  scalar: [512, 512]
  race: [256, 256]
chain: {shape: [256, 256], length: 6, angles: [0.002, 0.05]}
ranks: {shape: [256, 256], files: 160}
sharing: {shape: [256, 256], seconds: 5}
overhead: [[64, 64], [256, 256], [1024, 1024]]
# Functions of experiments/benchmark/problems.py, and their sizes.
hypre:
  - finite_differences: [1000, 1000]
  - finite_differences: [80, 80, 80]
  - anisotropy: 400
  - delaunay: 150000
  - quadratic_tetrahedra: 20
  - elasticity: [200, 200]
  - elasticity: [90, 12, 12]
  - power_law: 100000
  - conductances: [64, 64, 64]
  - conductances: [512, 512]
  - cluster: [512, 512]
  - glass: [256, 256]
  - anderson: [256, 256]
  - glass: [64, 64, 64]
  - anderson: [64, 64, 64]
hypre_runs: 3
hypre_warm_up:
  - finite_differences: [110, 110]
  - finite_differences: [8, 8, 8]
  - anisotropy: 70
  - delaunay: 11000
  - quadratic_tetrahedra: 3
  - elasticity: [20, 20]
  - elasticity: [12, 4, 4]
  - power_law: 11000
  - conductances: [8, 8, 8]
  - conductances: [110, 110]
  - cluster: [16, 16]
  - glass: [16, 16]
  - anderson: [16, 16]
  - glass: [8, 8, 8]
  - anderson: [8, 8, 8]
# The field is `qcd`, repeated to fill a larger lattice.
propagators:
  - {operator: wilson, options: {kappa: 0.1347, csw: 1.769}}
  - {operator: wilson, options: {mass: -0.8}}
  - {operator: wilson, options: {kappa: 0.1347, csw: 1.769}, repeats: [1, 1, 2, 2]}
estimates: {flat: 1024, cube: 100, qcd: 16}
warm_up: {flat: 16, cube: 6, qcd: 4}
quick:
  overhead: [[16, 16]]
  hypre: &few [anisotropy: 12, delaunay: 200, quadratic_tetrahedra: 3, elasticity: [6, 4], power_law: 200, glass: [8, 8]]
  hypre_warm_up: *few
  hypre_runs: 1
  propagators: [{operator: wilson, options: {mass: 0.1}, repeats: [1, 1, 1, 2]}]
  sharing: {shape: [16, 16], seconds: 0.1}
  estimates: {flat: 16, cube: 6, qcd: 4}
  learners:
    gauge:
      - {name: su2-2d, group: su2, betas: [1], shapes: [[16, 16]]}
    scalar: [8, 8]
    race: [16, 16]
  chain: {shape: [16, 16], length: 1, angles: [0.002]}
  ranks: {shape: [8, 8], files: 2}
  wilson_scan: {file: ../shared/data/gauge/milc_le_4444.milc, masses: [-0.5, -0.4], fit: {steps: 1, pool: 4}}
  qcd: {shape: [4, 4, 4, 4], group: su3, beta: 6.0, sweeps: 3}
  wilson: {masses: [-0.5], limit: 1500}
  staggered: {mass: 0.1}
  schwinger:
    field: {shape: [16, 16], group: u1, beta: 6.0, sweeps: 10}
    distances: [1.0e-1, 1.0e-2]
    fit: {steps: 1}
  runs: 1
  threads: 1
  sweeps: 3
  fit: {steps: 3}
  small: {shape: [8, 8]}
  two_dimensions:
    - {shape: [16, 16]}
    - {shape: [32, 32]}
  four_dimensions:
    - {shape: [4, 4, 4, 4], group: su3, beta: 6.0}
  composed: [16, 16]
  heavy: {shape: [8, 8], delta_m2: 1.0}
  media: {flat: 32, small: 32, cube: 8, steps: 3, conductance_shift: 1.0e-2}
  modes: {side: 16, k: 3}
  matrices: [LFAT5.mtx]
