# @package _global_
defaults:
  - fine_tune
  - _self_

name: consistency
data:
  labeled: 0.5  # Half of the transcripts are hidden. Add data.path=corpus for your own speech.
regime:
  _target_: consistency.Consistency
  agreement: 1
