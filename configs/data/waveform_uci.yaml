defaults:
  - waveform
  - _self_

name: waveform_uci
