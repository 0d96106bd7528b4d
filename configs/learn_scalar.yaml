# torchmg learn --config configs/learn_scalar.yaml
shape: 64x64
models: pm_glass, anderson, pm_glass, gaussian_glass, pm_glass, conductance
delta_m2: 1e-6
steps: 1500
output: torchmg/learners/pretrained/scalar.safetensors
