# @package _global_
defaults:
  - recognize
  - _self_
  - override /data: mboshi

name: mboshi_phones
title: Mboshi phones

data:
  unit: phones
