"""The wild bootstrap when the instruments have a direct effect on the outcome."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from weakiv._inference.wild import multiway
from weakiv._inference.wild.cluster_scores import WildScores
from weakiv._inference.wild.sign_flips import SignFlips
from weakiv._numerics.linalg import norms
from weakiv._reduced.direct_effect import Shift
from weakiv._reduced.sigma import Sigma
from weakiv._reduced.singular import restrict

#: A sum of this many pieces under random signs is as good as a normal draw.
_PIECES = 64


def _with_pieces(flips: SignFlips, pieces: np.ndarray) -> SignFlips:
    """The flips with more signs, for scores that the controls do not touch."""
    flips = replace(flips, sums=np.concatenate([flips.sums, pieces]))
    if flips.own is None or flips.leaks is None:
        return flips
    count, _, k = pieces.shape
    more_signs = ((0, 0), (0, 0), (0, count))
    leaks = np.pad(flips.leaks, ((0, 0), (0, count * k), (0, 0)))
    own = np.concatenate([flips.own, pieces])
    if flips.loads is None:
        return replace(flips, own=own, leaks=np.pad(leaks, more_signs))
    return replace(flips, own=own, leaks=leaks, loads=np.pad(flips.loads, more_signs))


def _mapped(flips: SignFlips, matrix: np.ndarray) -> SignFlips:
    """The flips of ``matrix`` times the columns of Y."""
    flips = replace(flips, sums=matrix @ flips.sums)
    if flips.own is None or flips.leaks is None:
        return flips
    if flips.loads is None:
        return replace(flips, own=matrix @ flips.own, leaks=np.tensordot(matrix, flips.leaks, 1))
    return replace(flips, own=matrix @ flips.own, loads=np.tensordot(matrix, flips.loads, 1))


def fitted_scores(wild: WildScores, effect: np.ndarray) -> np.ndarray:
    """What an effect of the orthonormal instruments adds to each cluster's score: H_g times it."""
    return wild._fitted(effect[:, None])[:, 0]


def nearest_weights(wild: WildScores, scores: np.ndarray) -> np.ndarray:
    """The sum of the outcome and the regressor whose scores are nearest to these.

    Sign flips are kept only for such sums. Those of the original outcome would not do for one that
    has been moved far, because their distribution depends on how far the null is from the data.
    """
    columns = wild.scores.mT.reshape(-1, wild.scores.shape[1])
    lengths = norms(columns.T)
    return np.linalg.lstsq(columns / lengths, scores.ravel())[0] / lengths


def under_prior(wild: WildScores, prior: Shift) -> WildScores:
    """Take the prior's mean from the scores, and add its noise as clusters with no first stage."""
    if prior.centre.any():
        scores, matrix = wild.scores.copy(), np.eye(2)
        scores[:, 0] -= fitted_scores(wild, prior.centre)
        matrix[0] = nearest_weights(wild, scores[:, 0])
        # As when signs are shared, the draws' covariance is then not quite that of the data.
        wild = replace(wild, scores=scores, flips=replace(_mapped(wild.flips, matrix), shared=True))
    if prior.axes.any():
        noise, rng = prior.noise(2), np.random.default_rng(0)
        mixing = np.linalg.qr(rng.choice([-1.0, 1.0], (_PIECES + len(noise), len(noise))))[0]
        flips = _with_pieces(wild.flips, np.tensordot(mixing, noise, 1))
        kept = wild.scores, wild.blocks, wild.rows, wild.members, wild.ones
        scores, blocks, _, members, ones = multiway.prepend(noise.reshape(len(noise), -1), *kept)
        wild = replace(wild, scores=scores, blocks=blocks, members=members, ones=ones, flips=flips)
    form = replace(prior.centred(wild.form), sigma=Sigma(wild.scores))
    check = wild.check and replace(wild.check, form=prior.averaged(wild.check.form))
    return replace(wild, form=restrict(form, np.eye(form.k)), check=check)
