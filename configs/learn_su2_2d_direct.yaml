# torchmg learn --config configs/learn_su2_2d_direct.yaml
design: direct
shape: 64x64
group: su2
betas: 0.5, 2, 6
sweeps: 10
delta_m2: 1e-6
steps: 600
visits: 10
output: torchmg/learners/pretrained/su2-2d-direct.safetensors
