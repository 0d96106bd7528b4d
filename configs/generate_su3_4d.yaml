# torchmg generate --config configs/generate_su3_4d.yaml
shape: 8x8x8x8
group: su3
beta: 6.0
output: su3.nersc
