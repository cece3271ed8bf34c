"""Fit, sample, save, load and predict with a build that has no OpenMP and no extras."""

import numpy as np

import koopset as ks

print(ks.build_info())
assert not ks.build_info()["openmp"] and "Clang" in ks.build_info()["compiler"]
model = ks.edmd(ks.systems.Duffing().simulate(ks.systems.grid(4), 200), ks.Polynomial(2))
one, two = (ks.sample(model, 20, seed=0, threads=threads) for threads in (1, 2))
assert np.array_equal(one.operators, two.operators) and one.diagnostics.ks < 0.1
one.save("set.npz")
band = ks.load("set.npz").predict([1, 0.5], 10)
assert (band.lower[1:] < band.upper[1:]).all()
