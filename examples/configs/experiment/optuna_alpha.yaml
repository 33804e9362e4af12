# @package _global_
# Optuna chooses α by the development error, and each job logs to TensorBoard. From examples/:
#
#     pip install 'sslspeech[sweeps]'
#     sslspeech train -m --config-dir configs +experiment=optuna_alpha output_dir=runs/optuna
#     tensorboard --logdir runs/optuna
defaults:
  - override /hydra/sweeper: optuna

name: optuna_alpha
title: The hybrid objective on Waveform (synthetic)
data:
  folds: 2
trainer:
  logger: tensorboard

hydra:
  sweeper:
    direction: minimize
    n_trials: 8
    n_jobs: 1
    sampler:
      seed: 0
      n_startup_trials: 4
    params:
      objective.alpha: tag(log, interval(0.003, 3))
