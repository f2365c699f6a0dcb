"""The weak-instrument-robust tests. An *engine* computes one test's statistic and p-value.

=========== ================================================================================
``ar_lm``   Anderson-Rubin (AR), Lagrange multiplier (LM or K), J, JK and the one-sided LM1
``cqlr``    conditional quasi-likelihood ratio (CQLR)
``clr``     conditional likelihood ratio (CLR)
``cil``     conditional integrated likelihood (CIL); ``weighted`` has it under a user's weight
``clc``     conditional linear combination (CLC)
``pi``      plug-in minimax regret (PI), a CLC test
``lc``      the linear combination K + AR (LC)
``pois``    point-optimal invariant similar (POIS)
=========== ================================================================================

An engine sees no rows, only the ``Nulls`` of ``_reduced``. The symbols g, D, S, T, K and J are
defined in ``_reduced/moments.py``, and docs/notation.md gives the formulas and the papers.
"""
