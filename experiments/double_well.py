"""A log that jaxbc did not simulate: PyEMMA's double well. Usage: double_well.py 2well.T 2well_traj_100K.dat"""

import sys

import numpy as np
import scipy.sparse
from common import errors, show

import jaxbc

STEPS_A_FRAME = 10

row, column, chance = np.loadtxt(sys.argv[1], unpack=True)
one_step = scipy.sparse.coo_array((chance, (row.astype(int), column.astype(int)))).toarray()
net, pi = jaxbc.from_transition_matrix(np.linalg.matrix_power(one_step, STEPS_A_FRAME), observed=range(20, 84, 3))
known = pi[net.observed]
fit = jaxbc.reconstruct(net, known, jaxbc.read_sightings(sys.argv[2], net))
guesses = {"reconstruct": fit.mu, "no data": jaxbc.no_data_guess(net, known)}
show("double_well", [{name: float(errors(net, mu, pi)) for name, mu in guesses.items()}])
