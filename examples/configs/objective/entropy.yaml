_target_: boosted_mmi.EntropyRegularized
name: hybrid
alpha: 0.05
