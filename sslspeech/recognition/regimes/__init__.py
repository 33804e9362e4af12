"""A Lightning module for each way of training an HMM."""
