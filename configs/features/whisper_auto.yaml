# whisper_large on a GPU, and whisper on a CPU.
defaults:
  - encoder
  - _self_

model: auto
