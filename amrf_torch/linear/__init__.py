"""A as the estimators need it: products, factorisations, conjugate gradients and their cache."""
