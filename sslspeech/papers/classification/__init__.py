"""The tables of Huang and Hasegawa-Johnson's two papers."""
