# EM where the objective allows it, else Extended Baum-Welch.
batch_size: 65536
tolerance: 1.0e-4
