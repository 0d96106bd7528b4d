# The data sheet's bandwidth of an A100 with 40 GB, in bytes a second, from which times are estimated.
bandwidth: 1.555e+12
hop: {shape: [4, 4, 4, 4], batches: [1, 12]}
iteration: {shape: [128, 128], beta: 6.0, sweeps: 20}
# A capacity is the device's memory in bytes a site; null is plenty.
memory: {shape: [8, 8, 8, 8], beta: 6.0, sweeps: 20, mass: -0.75, capacities: [null, 30000]}
agreement: {shape: [16, 16], beta: 6.0, sweeps: 20}
# The operators of tests/device/defaults.py whose kernels are compiled; null is all.
compiled: null
quick:
  hop: {shape: [2, 2, 2, 2], batches: [1]}
  iteration: {shape: [8, 8], beta: 6.0, sweeps: 1}
  memory: {shape: [2, 2, 2, 2], beta: 6.0, sweeps: 1, mass: 2.0, capacities: [null]}
  agreement: {shape: [2, 2], beta: 6.0, sweeps: 1}
  compiled: []
