# torchmg learn --config configs/learn_u1_2d_direct.yaml
design: direct
shape: 64x64
group: u1
betas: 0.25, 1.5, 4
sweeps: 10
delta_m2: 1e-6
steps: 600
visits: 10
output: torchmg/learners/pretrained/u1-2d-direct.safetensors
