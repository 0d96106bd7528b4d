# Seconds for the whole report.
budget: 480
# Seconds after which a step counts as hung. They allow for starting a process, and for compiling from empty caches.
limits: {machine: 180, kernel: 120, scenario: 150, rehearsal: 240, kernel_timing: 45, solve_timing: 90}
# Patterns for the names of kernels. Each is compared on small arguments and on `checked_bytes`, and timed on
# `timed_bytes`, which is several times a GPU's last cache.
kernels: ["*"]
checked_bytes: 16777216
timed_bytes: 268435456
# Patterns for the names in tests/device/scenarios.py. The further ones run if time is left.
scenarios:
  - fit_solve_save_and_load-su2
  - fit_solve_save_and_load-clover
  - fit_solve_save_and_load-staggered
  - fit_solve_save_and_load-csr
  - growth-set-up
  - growth_on_a_lattice-laplacian
  - batch_of_operators-medium
  - batch_of_operators-su2
  - drift-ideal
  - drift-two-sided
  - helmholtz
  - train_and_resume-su2
  - derivatives_of_a_solve-laplacian
  - modes-su2
  - gauge_fields-su3
  - sampling-o3
further_scenarios: ["*"]
# The CPU compiles its kernels on the `small` lattice. The other solvers run where there is one column.
solves:
  - {name: "1024² SU(2) Laplacian, δm² = 1e-6", shape: [1024, 1024], small: [256, 256], group: su2, beta: 1.0, sweeps: 10,
     operator: covariant_laplacian, options: {delta_m2: 1.0e-6}}
  - {name: "16⁴ SU(3) clover, κ = 0.1347", shape: [16, 16, 16, 16], small: [8, 8, 8, 16], group: su3, beta: 6.0, sweeps: 20,
     operator: wilson, options: {kappa: 0.1347, csw: 1.769}}
  - {name: "128² SU(2) Laplacian, δm² = 1e-6", shape: [128, 128], small: [128, 128], group: su2, beta: 1.0, sweeps: 10,
     operator: covariant_laplacian, options: {delta_m2: 1.0e-6}}
  - {name: "1024² random conductances", shape: [1024, 1024], small: [256, 256],
     operator: conductance, options: {disorder: 1.0, boundary: dirichlet}}
  - {name: "16⁴ SU(3) clover, κ = 0.1347, 12 columns", shape: [16, 16, 16, 16], small: [8, 8, 8, 8], group: su3, beta: 6.0,
     sweeps: 20, operator: wilson, options: {kappa: 0.1347, csw: 1.769}, columns: 12}
quick:
  limits: {machine: 90, kernel: 120, scenario: 400, rehearsal: 240, kernel_timing: 60, solve_timing: 240}
  checked_bytes: 65536
  timed_bytes: 65536
  scenarios: [fit_solve_save_and_load-su2, batch_of_operators-medium, drift-ideal]
  further_scenarios: []
  solves:
    - {name: "4² SU(2) Laplacian", shape: [4, 4], small: [4, 4], group: su2, beta: 1.0, sweeps: 1,
       operator: covariant_laplacian, options: {delta_m2: 1.0e-2}}
    - {name: "4² U(1) Wilson", shape: [4, 4], small: [4, 4], group: u1, beta: 6.0, sweeps: 1,
       operator: wilson, options: {mass: 0.5}}
