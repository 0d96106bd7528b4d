# torchmg learn --config configs/learn_wilson_4d.yaml
# The lattice is the smallest whose network has a coarse layer to smooth.
model: wilson
shape: 8x8x8x16
group: su3
beta: 5.9
sweeps: 40
kappa: 0.1343
csw: 1.9
steps: 100
resident: 3
visits: 34
output: torchmg/learners/pretrained/wilson-4d.safetensors
