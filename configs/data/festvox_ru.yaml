defaults:
  - timit
  - _self_

name: festvox_ru
