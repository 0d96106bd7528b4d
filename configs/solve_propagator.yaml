# torchmg solve su3.nersc --config configs/solve_propagator.yaml
# A scalar propagator from the origin, on any gauge-field file.
delta_m2: 1e-6
source: point
rtol: 1e-8
output: propagator.npy
