_target_: boosted_mmi.BoostedMMI
name: hybrid  # The built-in objective that it extends.
alpha: 0.05
boost: 1
