# torchmg learn --config configs/learn_u1_2d.yaml
shape: 64x64
group: u1
betas: 0.25, 1.5, 4
sweeps: 10
delta_m2: 1e-6
steps: 2500
output: torchmg/learners/pretrained/u1-2d.safetensors
