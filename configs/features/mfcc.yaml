defaults:
  - plp
  - _self_

name: mfcc
hop: 0.01
