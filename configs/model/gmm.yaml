covariance: diag  # diag, full, tied, tied_diag or auto
components: 3  # Per class, or auto.
rows_per_component: null  # If set, replaces components.
shrinkage: 0  # Or auto.
rank: null  # Or auto.
init: kmeans  # Or split.
variance_floor: 1.0e-4
min_occupancy: 3
