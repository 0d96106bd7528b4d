# torchmg learn --config configs/learn_su3_4d.yaml
shape: 8x8x8x8
group: su3
betas: 5.5, 6.2
sweeps: 6
delta_m2: 1e-6
layers: 2
steps: 600
resident: 6
visits: 50
output: torchmg/learners/pretrained/su3-4d.safetensors
