# For `python examples/train_with_cli.py fit --config configs/lightning_cli.yaml`.
# A class_path may name a function that makes the object, and its init_args are that function's keywords.
seed_everything: 0
model:
  network:
    class_path: torchmg.fit
    init_args:
      steps: 0
      operator: &operator
        class_path: torchmg.covariant_laplacian
        init_args:
          delta_m2: 1.0e-4
          links:
            class_path: torchmg.heatbath
            init_args: {shape: [32, 32], group: su2, beta: 1.0, sweeps: 10}
  learning_rate: 0.1
data:
  operator: *operator
  steps_per_epoch: 20
trainer:
  max_steps: 120
  devices: 1
  log_every_n_steps: 1
  default_root_dir: runs/lightning_cli
  callbacks:
    - class_path: EarlyStopping
      init_args: {monitor: rho}
    - class_path: ModelCheckpoint
      init_args: {monitor: rho, filename: best}
