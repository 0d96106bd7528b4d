sides: [16, 32, 64, 128, 256]
steps: [0, 10, 20, 40, 80]
counted_steps: 40  # the training whose work is in the table
good_rho: 0.55
quick:
  sides: [8, 16]
  steps: [0, 5]
  counted_steps: 5
  sweeps: 3
