"""The dense back end: a whole nonlinear adjustment as traceable JAX code, for `jit`, `vmap` and any device.

The sparse back end solves the network once, which settles its structure, its datum and a start. After that:

    problem = dense_problem(solution)                 # problem.py; a pytree of arrays
    loss = dense_loss(estimator)                      # loss.py; None for least squares
    fit = lambda value, keep: solve_densely(problem.replace(value=value), loss, keep=keep)     # solving.py
    fits = jax.jit(jax.vmap(fit))(values, masks)      # .state, .residual, .converged, .w, .redundancy, .cofactors, ...

Its loops are its own; their formulas and rules are those of the sparse back end.
Rows and columns are those of the sparse `Problem`, and residuals are in sigmas. Under `jit`, what is not used of a
solution is not computed. The iteration has no derivatives; `implicit.py` gives those of its solution.
Small functions that are called from many places have a `jit` of their own, so that they are traced only once.
"""
