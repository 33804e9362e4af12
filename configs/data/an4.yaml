defaults:
  - speech
  - _self_

name: an4
