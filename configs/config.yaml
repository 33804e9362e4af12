defaults:
  - _self_
  - data: waveform
  - features: plp
  - model: gmm
  - objective: hybrid
  - update: em
  - trainer: default
  - study: single
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

name: run
title: ${name}
output_dir: runs/${name}/${now:%Y-%m-%d_%H-%M-%S}
seed: 0
resume: false  # Continue the run in output_dir.
checkpoint_seconds: 60  # Between checkpoints within one training. Its end always gets one.
engine: auto  # k2, builtin, or auto: k2 on CUDA if it was built for that.
metric: development_error  # What a sweeper is given. Or development_cer.

hydra:
  run:
    dir: ${output_dir}
  sweep:
    dir: ${output_dir}
    subdir: ${hydra.job.num}
  output_subdir: null
  job:
    chdir: false
  callbacks:
    summary:
      _target_: sslspeech.training.sweep.SweepSummary
  help:
    app_name: sslspeech train
    header: |
      Usage: sslspeech train +experiment=NAME [key=value ...]
      Sweep: sslspeech train -m +experiment=NAME objective.alpha=0,0.05,0.5
