"""
Polynomial features
===================

A linear model on all products of three pixels would need 65³ = 274,625 features. Those are the
Kronecker product of each image with itself, so ``khatri_rao`` gives their sketch without forming
them. A few hundred buckets come close to the exact polynomial kernel on handwritten digits.
"""

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.kernel_approximation import PolynomialCountSketch
from sklearn.kernel_ridge import KernelRidge
from sklearn.linear_model import Ridge

import tensorly_hcs as hcs

digits = load_digits()
# A constant feature brings in the products of fewer pixels.
images = np.column_stack([digits.data / 64, np.ones(len(digits.data))])
targets = np.eye(10)[digits.target]
order = np.random.default_rng(0).permutation(len(images))
test, training = order[:600], order[600:]

# %%
# Samples are the columns. The same seed gives the same features for new samples.


def sketched(samples, n_features, seed, degree=3):
    sketch = hcs.tenalg.khatri_rao([samples.T] * degree, sketch_shape=n_features, random_state=seed)
    return sketch.values[0].T


def scikit_learns(samples, n_features, seed, degree=3):
    features = PolynomialCountSketch(degree=degree, n_components=n_features, random_state=seed)
    return features.fit_transform(samples)


def error_rate(model, features):
    scores = model.fit(features[training], targets[training]).predict(features[test])
    return 100 * np.mean(scores.argmax(1) != digits.target[test])


sizes = [64, 128, 256, 512, 1024]
figure, axis = plt.subplots(figsize=(6.5, 3.8), layout="constrained")
for name, make in {"khatri_rao": sketched, "PolynomialCountSketch": scikit_learns}.items():
    rates = [
        np.mean([error_rate(Ridge(0.1), make(images, size, seed)) for seed in range(3)])
        for size in sizes
    ]
    print(f"{name:22}", *(f"{rate:5.1f}%" for rate in rates))
    axis.semilogx(sizes, rates, "o-", base=2, label=name)
exact = KernelRidge(0.1, kernel="poly", degree=3, gamma=1, coef0=0)
axis.axhline(error_rate(exact, images), color="k", linestyle="--", label="the exact kernel")
axis.axhline(error_rate(Ridge(0.1), images), color="grey", linestyle=":", label="the pixels alone")
axis.set(xlabel="features", ylabel="test error (%), three seeds", ylim=0)
axis.legend()
plt.show()
