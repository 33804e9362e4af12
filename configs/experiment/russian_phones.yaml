# @package _global_
defaults:
  - timit_phones
  - _self_
  - override /data: festvox_ru

name: russian_phones
title: "Russian phones with a tenth of the labels"
