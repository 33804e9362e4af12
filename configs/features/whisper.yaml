defaults:
  - encoder
  - _self_

model: openai/whisper-base
