defaults:
  - encoder
  - _self_

model: openai/whisper-large-v3-turbo
layer: 24
int8: true
