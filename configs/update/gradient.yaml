# Adam, through autograd.
learning_rate: 0.01
batch_size: 512
tolerance: 1.0e-4
