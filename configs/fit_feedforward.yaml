# torchmg fit --config configs/fit_feedforward.yaml
# The network of the paper's section 5, with tied weights.
shape: 64x64
delta_m2: 1e-6
method: feedforward
log_dir: runs/feedforward
output: feedforward.safetensors
