"""
The paper: uneven data needs a shuffle
======================================

One column of a 50 x 50 matrix is a hundred times larger than the rest. Its entries share one
column hash, so they collide far more often than under the classic count sketch. Either shuffle
spreads them, and the random one needs no table.

Each estimate is the median of 20 repeats. The data and the baseline are in
:download:`paper_experiments.py <../../examples/paper_experiments.py>`.
"""

from paper_experiments import plot, uneven_matrix

plot(uneven_matrix)
