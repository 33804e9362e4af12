"""Two implementations of `interface.Engine`: the builtin one, and k2."""
