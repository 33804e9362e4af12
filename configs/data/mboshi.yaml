defaults:
  - speech
  - _self_

name: mboshi
development: 0.04
test: 0.04
