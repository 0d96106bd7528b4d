"""Smearing from its definitions, one link at a time, as a reference."""

import itertools

import numpy as np
import scipy.linalg


def along(links, site, steps):
    """The product of the links on a path, whose steps are (axis, ±1)."""
    product, site = np.eye(links.shape[-1], dtype=complex), np.array(site)
    for axis, way in steps:
        start, site = site, site + way * np.eye(len(site), dtype=int)[axis]
        link = links[(axis, *(start if way > 0 else site) % links.shape[1:-2])]
        product = product @ (link if way > 0 else link.conj().T)
    return product


def staple_sum(links, site, mu, axes, depth):
    """Over all paths that step out along so many different `axes`, go along μ, and step back."""
    total = 0
    for chosen in itertools.permutations([nu for nu in axes if nu != mu], depth):
        for ways in itertools.product((1, -1), repeat=depth):
            out = list(zip(chosen, ways, strict=True))
            total = total + along(links, site, [*out, (mu, 1), *[(axis, -way) for axis, way in out[::-1]]])
    return total


def each_link(links, function):
    return np.array(
        [[function(site, mu) for site in np.ndindex(links.shape[1:-2])] for mu in range(len(links))]
    ).reshape(links.shape)


def projected(matrix, special=True):
    unitary, colours = scipy.linalg.polar(matrix)[0], len(matrix)
    return unitary / np.linalg.det(unitary) ** (1 / colours) if special and colours > 1 else unitary


def stout(links, rho, axes):
    def smeared(site, mu):
        link = links[(mu, *site)]
        omega = rho * staple_sum(links, site, mu, axes, 1) @ link.conj().T
        q = (omega - omega.conj().T) / 2
        q = q - (len(q) > 1) * np.trace(q) / len(q) * np.eye(len(q))
        return scipy.linalg.expm(q) @ link if mu in axes else link

    return each_link(links, smeared)


def ape(links, alpha, axes, special=True):
    def smeared(site, mu):
        link, mean = links[(mu, *site)], staple_sum(links, site, mu, axes, 1) / (2 * len(axes) - 2)
        return projected((1 - alpha) * link + alpha * mean, special) if mu in axes else link

    return each_link(links, smeared)


def hyp_link(links, site, mu, alphas):
    """Hasenfratz and Knechtli's three equations, in four dimensions."""
    unit = np.eye(4, dtype=int)

    def thin(site, mu):
        return along(links, site, [(mu, 1)])

    def step(alpha, site, mu, others, middle, side):
        total = 0
        for nu in others:
            up, down = site + unit[nu], site - unit[nu]
            total = total + side(site, nu) @ middle(up, nu) @ side(site + unit[mu], nu).conj().T
            total = total + side(down, nu).conj().T @ middle(down, nu) @ side(down + unit[mu], nu)
        return projected((1 - alpha) * thin(site, mu) + alpha / (2 * len(others)) * total)

    def bar(site, mu, nu, rho):
        return step(alphas[2], site, mu, {0, 1, 2, 3} - {mu, nu, rho}, lambda z, _: thin(z, mu), thin)

    def tilde(site, mu, nu):
        inner = lambda z, rho: bar(z, mu, rho, nu), lambda z, rho: bar(z, rho, nu, mu)
        return step(alphas[1], site, mu, {0, 1, 2, 3} - {mu, nu}, *inner)

    outer = lambda z, nu: tilde(z, mu, nu), lambda z, nu: tilde(z, nu, mu)
    return step(alphas[0], np.array(site), mu, {0, 1, 2, 3} - {mu}, *outer)


def fat7_link(links, site, mu, one, lepage):
    weights = {1: 1 / 16, 2: 1 / 64, 3: 1 / 384}
    total = one * links[(mu, *site)] + sum(w * staple_sum(links, site, mu, range(4), n) for n, w in weights.items())
    for nu, way in itertools.product({0, 1, 2, 3} - {mu}, (1, -1)):
        total = total + lepage * along(links, site, [(nu, way)] * 2 + [(mu, 1)] + [(nu, -way)] * 2)
    return total
