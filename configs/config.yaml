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
    template: |
      ${hydra.help.header}
      == Tasks ==
        recognize      Train a recognizer and aligner on transcribed speech.
        self_train     The same, and then improve it with untranscribed speech.
        fine_tune      The most accurate recognizer: train a pretrained encoder on both.
        units          Discover sound units in speech that has no transcripts.
        topics         Classify recordings by topic, without transcripts.
        multilingual   Train a recognizer of phones on several languages, to search others.
        accommodate    Adapt such a recognizer to a new language, without transcripts.
        classify       Classify the rows of a table, or phones, from few labels.

      == Those tasks on built-in or public corpora ==
        synthetic, an4, killkan, mboshi_phones, russian_phones, timit_align, mboshi_units,
        timit_units, coffee_topics, waveform_hybrid, waveform_best

      == The papers' experiments ==
        Huang and Hasegawa-Johnson: waveform_table1, waveform_critical_alpha,
          waveform_unlabeled_size, timit_dt, timit_gender, timit_phones, timit_unlabeled_size,
          timit_critical_alpha
        Siu and others: an4_topics
        Varadarajan and others: an4_shares, an4_selection, an4_gender, mboshi_selection,
          mboshi_words_selection
        Zhuang and others: retrieval_czech, retrieval_mboshi

      To see an experiment's keys: sslspeech train +experiment=NAME --cfg job
      For Hydra's own options: sslspeech train --hydra-help
