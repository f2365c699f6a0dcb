"""``inference="jackknife"``: the jackknife IV estimator (JIVE) and its tests, for many instruments.

With many instruments, such as dummies for judges, each row's own error enters its fitted value and
biases two-stage least squares. The jackknife leaves out each row's own term, or its cluster's.
These symbols are used throughout the package:

- y and x are the outcome and the one endogenous regressor, W the controls and Z the instruments.
- M gives the residual on W, and P projects on the instruments net of the controls, MZ.
- A = P - M B M replaces P, where the block-diagonal B is such that A has zeros in every cluster's
  own block. A is still orthogonal to the controls, and the estimate is x'Ay / x'Ax.

No matrix as large as A is ever formed. In the order of the work: ``design`` and ``spans`` factorise
W and Z, ``diagonal_blocks`` solves for B, ``quadratic_forms`` reduces the rows to the three small
arrays of ``polynomials``, and ``procedures`` has the tests.
"""
