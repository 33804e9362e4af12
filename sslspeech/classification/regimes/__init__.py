"""A Lightning module for each way of training a classifier."""
