# Acceptance at one step size, on heat-bath fields; then autocorrelations with tuned steps.
shape: [16, 16, 16, 16]
betas: [2.3, 2.8]
sweeps: 20
step: 0.5
cycles: 3
race: {shape: [4, 4, 4, 4], beta: 2.1, cycles: 2500, warm_up: 150}
quick:
  shape: [4, 4, 4, 4]
  betas: [2.3]
  sweeps: 2
  cycles: 1
  race: {shape: [4, 4, 4, 4], beta: 2.2, cycles: 2, warm_up: 0}
