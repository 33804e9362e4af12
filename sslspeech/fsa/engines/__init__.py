"""Two implementations of `interface.Engine`: the builtin one, and k2.

An engine only finds the paths near the best, and sums over lattices. Every other operation on
lattices is written once for both.
"""
