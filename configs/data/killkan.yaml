# Kichwa. Episodes 15 and 16 are the test set. Episode 14 is for development, unless `minutes` is set.
defaults:
  - speech
  - _self_

name: killkan
division: stable
