# @package _global_
defaults:
  - topics
  - _self_

name: coffee_topics
title: The drinks in spoken coffee orders

data:
  name: coffee
  slot: coffeeDrink
study:
  ladder: true
  supervised:  # Another language, as the paper's Hungarian is: about an hour of Mboshi.
    data: {name: mboshi, path: null, unlabeled: null, labeled: 0.25, development: 0, unit: phones}
    model: {stages: [mono, tri, lda], states: 3, context: 3, tying: untied, projection: lda}
    features: {vtln: false}
