"""
The paper: a Kronecker product
==============================

The sketch of the Kronecker product of two 30 x 30 matrices is the two-dimensional convolution
of their sketches. The classic count sketch uses one long convolution instead. These products
are dense, so neither decodes them well: an error of 1 is that of answering zero.

Each estimate is the median of 20 repeats. The data and the baseline are in
:download:`paper_experiments.py <../../examples/paper_experiments.py>`.
"""

from paper_experiments import kronecker_product, plot

plot(kronecker_product)
