"""
The paper: a tensor contraction
===============================

A 30 x 30 x 40 tensor is contracted with a 40 x 30 x 30 one. With the shared mode unhashed, the
sketch of the result is one small matrix product. The classic count sketch needs 80 long Fourier
transforms for the same number of buckets.

Each estimate is the median of 20 repeats. The data and the baseline are in
:download:`paper_experiments.py <../../examples/paper_experiments.py>`.
"""

from paper_experiments import contraction, plot

plot(contraction)
