"""LR and log IL in high precision, from the papers' formulas as printed.

The method shares nothing with weakiv's. AR(β) = N(β)/P(β) with P = det Ω(β), and both are
polynomials of degree 2k, which interpolation recovers exactly. The stationary points are then the
roots of N'P - NP', and the integral is taken by tanh-sinh quadrature between them and the poles.
"""

from itertools import pairwise

import mpmath as mp
import numpy as np

DIGITS = 100  # near a pole the polynomials cancel by up to 70 of these
mp.mp.dps = DIGITS


def _interpolate(points, values):
    rows = [[x**j for j in range(len(points))][::-1] for x in points]
    return list(mp.lu_solve(mp.matrix(rows), mp.matrix(values)))


def _times(p, q):
    return list(np.convolve(np.array(p, object), np.array(q, object)))


def _derivative(p):
    return [c * j for c, j in zip(p[:-1], range(len(p) - 1, 0, -1), strict=True)]


def _at(p, x):
    total = mp.mpf(0)
    for c in p:
        total = total * x + c
    return total


def _roots(p):
    """All roots, by Aberth's iteration from a double-precision guess."""
    slope = _derivative(p)
    guess = np.roots([float(c / p[0]) for c in p])
    jitter = np.exp(1j * np.arange(1, len(guess) + 1))
    roots = [mp.mpc(z) for z in guess + 1e-4 * (abs(guess) + 1e-6) * jitter]
    moving = set(range(len(roots)))
    for _ in range(300):
        for i in sorted(moving):
            z = roots[i]
            newton = _at(p, z) / _at(slope, z)
            step = newton / (1 - newton * sum(1 / (z - w) for j, w in enumerate(roots) if j != i))
            roots[i] = z - step
            if abs(step) < max(1e-13 * abs(z), 1e-4 * abs(z.imag)):  # complex roots only place cuts
                moving.remove(i)
    return roots


class BruteForce:
    def __init__(self, coef, cov):
        self.k = k = len(coef)
        R, S = mp.matrix(np.asarray(coef).tolist()), mp.matrix(np.asarray(cov).tolist())
        points, dets, tops = [mp.mpf(j) - k for j in range(2 * k + 1)], [], []
        for beta in points:
            omega = S[:k, :k] - beta * (S[:k, k:] + S[k:, :k]) + beta**2 * S[k:, k:]
            moment = R[:, 0] - beta * R[:, 1]
            dets.append(mp.det(omega))
            tops.append((moment.T * mp.lu_solve(omega, moment))[0] * dets[-1])
        self.P, self.N = _interpolate(points, dets), _interpolate(points, tops)
        left, right = _times(_derivative(self.N), self.P), _times(self.N, _derivative(self.P))
        # A complex root's real part is one more candidate, which can do no harm.
        self.stationary = _roots([a - b for a, b in zip(left, right, strict=True)][1:])
        self.poles = _roots(self.P)
        self.least = min([self.N[0] / self.P[0], *(self.ar(z.real) for z in self.stationary)])

    def ar(self, beta):
        return _at(self.N, mp.mpf(beta)) / _at(self.P, mp.mpf(beta))

    def lr(self, beta0):
        return float(self.ar(beta0) - self.least)

    def log_il(self, beta0):
        def integrand(beta):
            with mp.workdps(DIGITS):
                det = _at(self.P, beta)
                height = (self.least - _at(self.N, beta) / det) / 2
                return mp.exp(height) / mp.sqrt(det) * abs(beta - beta0) ** (self.k - 2)

        cuts = {beta0, *(float(z.real) for z in self.poles)}
        cuts |= {float(z.real) for z in self.stationary if abs(z.imag) < 1e-6 * abs(z)}
        cuts = sorted(cuts)
        cuts = [cuts[0], *(b for a, b in pairwise(cuts) if b - a > 1e-10)]
        reach = 1 + cuts[-1] - cuts[0]
        cuts = [-mp.inf, cuts[0] - reach, *cuts, cuts[-1] + reach, mp.inf]
        with mp.workdps(20):  # quad's tolerance is absolute, so a first pass finds the scale
            scale = mp.quad(integrand, cuts, maxdegree=2)
        with mp.workdps(15):
            total = mp.quad(lambda beta: integrand(beta) / scale, cuts, maxdegree=9)
        return float((self.ar(beta0) - self.least) / 2 + mp.log(total * scale))

    def ar_ends(self, critical):
        """The finite ends of the AR set."""
        roots = _roots([a - critical * b for a, b in zip(self.N, self.P, strict=True)])
        return sorted(float(z.real) for z in roots if abs(z.imag) < 1e-10 * abs(z))

    def probes(self, count):
        """Null values everywhere that a piece could hide, chosen without weakiv's mesh."""
        centres = [float(z.real) for z in self.stationary if abs(z.imag) < 1e-6 * abs(z)]
        features = np.unique(np.round([*centres, *(float(z.real) for z in self.poles)], 9))
        offsets = np.geomspace(1e-8, 1e3, count // (2 * len(features)) + 2)
        around = features[:, None] + np.concatenate([-offsets, offsets])
        even = np.tan(np.linspace(-1.57, 1.57, count))
        return np.concatenate([centres, around.ravel(), even])


def missed_pieces(results, method, probes, alpha=0.05):
    """Probes at which the set and the test disagree, beyond the tolerance of an end."""
    found = results.conf_set(method, alpha)
    pvalues = results.pvalue_curve(probes, method, alpha=alpha)[method].to_numpy()
    inside = np.array([beta in found for beta in probes])
    # Beside a pole a piece can be a few floats wide, and then no probe can be placed inside it.
    edges = np.append(np.ravel(found.intervals), np.inf)
    clear = abs(probes[:, None] - edges).min(axis=1) > 1e-13 * abs(probes)
    return probes[(inside != (pvalues > alpha)) & (abs(pvalues - alpha) > 1e-5) & clear]
