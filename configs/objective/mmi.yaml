name: mmi
alpha: 0
