# A case is SU(2) at beta = 1 and delta_m2 = 1e-6 with the V-cycle, unless it says otherwise.
fit: {}
cases:
  - {shape: [32, 32]}
  - {shape: [64, 64]}
  - {shape: [128, 128]}
  - {shape: [256, 256]}
  - {shape: [128, 128], beta: 0}
  - {shape: [128, 128], beta: 10}
  - {shape: [128, 128], beta: .inf}
  - {shape: [128, 128], group: u1, beta: 0}
  - {shape: [128, 128], group: u1}
  - {shape: [128, 128], group: u1, beta: 10}
  - {shape: [128, 128], group: su3, beta: 0}
  - {shape: [128, 128], group: su3}
  - {shape: [128, 128], group: su3, beta: 10}
  - {shape: [128, 128], delta_m2: 1.0e-1}
  - {shape: [128, 128], delta_m2: 1.0e-3}
  - {shape: [128, 128], delta_m2: 1.0e-8}
  - {shape: [32, 32], method: feedforward}
  - {shape: [64, 64], method: feedforward}
quick:
  sweeps: 3
  fit: {steps: 10}
  cases:
    - {shape: [16, 16]}
