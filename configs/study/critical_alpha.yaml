name: critical_alpha
vary: data.labeled
values: [0.05, 0.1, 0.15, 0.2]
steps: 7  # Of bisection: the result is good to 5%.
