"""Tables 3 and 4 of Zhuang and others, and their baseline."""
