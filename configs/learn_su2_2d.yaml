# torchmg learn --config configs/learn_su2_2d.yaml
shape: 64x64
group: su2
betas: 0.5, 2, 6
sweeps: 10
delta_m2: 1e-6
steps: 4500
output: torchmg/learners/pretrained/su2-2d.safetensors
