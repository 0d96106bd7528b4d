# torchmg fit --config configs/fit_su2_2d.yaml
# The paper's problem: two-dimensional SU(2), strongly disordered and nearly critical.
shape: 128x128
group: su2
beta: 1.0
delta_m2: 1e-6
log_dir: runs/su2
output: su2.safetensors
