# The data sheet's bandwidth of an A100 with 40 GB, in bytes a second, from which times are estimated.
bandwidth: 1.555e+12
# The instructions that its threads can run in a second, at the rate of its fused multiply-adds in single precision.
instruction_rate: 9.75e+12
hop: {shape: [4, 4, 4, 4], batches: [1, 12]}
# The host's work in a set-up is the slope between each lattice and the next.
host:
  repeats: 5
  shapes:
    clover: [[8, 8, 8, 8], [16, 16, 16, 16], [16, 16, 16, 32], [16, 16, 32, 32]]
    staggered: [[8, 8, 8, 8], [16, 16, 16, 16]]
    Laplacian: [[128, 128], [512, 512]]
iteration: {shape: [128, 128], beta: 6.0, sweeps: 20}
# A capacity is the device's memory in bytes a site; null is plenty.
memory: {shape: [8, 8, 8, 8], beta: 6.0, sweeps: 20, mass: -0.75, capacities: [null, 30000]}
agreement: {shape: [16, 16], beta: 6.0, sweeps: 20}
# The operators of tests/device/defaults.py whose kernels are compiled; null is all.
compiled: null
# Solves with the network in 32 and in 16 bits. A `distance` is from the critical mass.
storage:
  lattices:
    - field: &qcd {shape: [8, 8, 8, 8], group: su3, beta: 6.0, sweeps: 100}
      operator: wilson
      options: [{mass: -0.8}, {kappa: 0.1352, csw: 1.769}, {kappa: 0.1352, csw: 1.769, mu: 0.001}]
    - {field: *qcd, operator: staggered, options: [{mass: 0.001}]}
    - field: &schwinger {shape: [128, 128], group: u1, beta: 6.0, sweeps: 60}
      operator: wilson
      options: [{distance: 1.0e-3}, {distance: 1.0e-4}]
    - {field: *schwinger, operator: staggered, options: [{mass: 1.0e-2}, {mass: 1.0e-3}, {mass: 3.0e-4}]}
    - field: {shape: [96, 96], group: su2, beta: 1.0, sweeps: 10}
      operator: covariant_laplacian
      options: [{delta_m2: 1.0e-4}, {delta_m2: 1.0e-6}]
  matrices:
    - {problem: elasticity, cells: [60, 60]}
    - {problem: elasticity, cells: [300, 10]}
    - {problem: patches, shape: [128, 128], weak: 1.0e-6}
    - {problem: convection, shape: [100, 100], peclet: 100}
quick:
  host: {repeats: 1, shapes: {Laplacian: [[8, 8], [16, 16]]}}
  storage:
    lattices: [{field: {shape: [16, 16], group: u1, beta: 6.0, sweeps: 1}, operator: wilson, options: [{distance: 0.01}]}]
    matrices: [{problem: convection, shape: [24, 24], peclet: 1}]
  hop: {shape: [2, 2, 2, 2], batches: [1]}
  iteration: {shape: [8, 8], beta: 6.0, sweeps: 1}
  memory: {shape: [2, 2, 2, 2], beta: 6.0, sweeps: 1, mass: 2.0, capacities: [null]}
  agreement: {shape: [2, 2], beta: 6.0, sweeps: 1}
  compiled: []
