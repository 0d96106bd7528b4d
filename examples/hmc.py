"""Hybrid Monte Carlo for two flavours of Wilson fermions in a two-dimensional U(1) field, with forces from autograd.

python examples/hmc.py [TRAJECTORIES]
"""

import sys

import torch

import torchmg as mg

SIDE, BETA, MASS, STEPS = 8, 2.0, 0.2, 8


def dirac(angles):
    return mg.wilson(torch.exp(1j * angles)[..., None, None], mass=MASS)


class Action:
    """β Σ (1 - cos P) + ‖D⁻¹ φ‖². Integrating over the pseudofermion φ leaves det D† D, which is two flavours."""

    def __init__(self, angles):
        self.solver = mg.fit(dirac(angles), steps=0)

    def draw_pseudofermion(self, angles, generator):
        D = dirac(angles)
        self.phi = D(torch.randn(D.field_shape, dtype=D.dtype, generator=generator))

    def __call__(self, angles):
        x, t = angles
        plaquettes = x + t.roll(-1, 0) - x.roll(-1, 1) - t
        self.solver = self.solver.update(dirac(angles))  # It keeps the network for as long as that serves.
        return BETA * (1 - plaquettes.cos()).sum() + self.solver(self.phi, rtol=1e-10).abs().square().sum()

    def force(self, angles):
        angles = angles.detach().requires_grad_()
        return -torch.autograd.grad(self(angles), angles)[0]


def leapfrog(action, angles, momenta, steps=STEPS):
    """A trajectory of unit length."""
    for _ in range(steps):
        angles = angles + momenta / (2 * steps)
        momenta = momenta + action.force(angles) / steps
        angles = angles + momenta / (2 * steps)
    return angles, momenta


def main(trajectories=100, warm_up=10, seed=0):
    generator = torch.Generator().manual_seed(seed)
    angles = mg.heatbath((SIDE, SIDE), group="u1", beta=BETA, seed=seed)[..., 0, 0].angle()
    action, changes, accepted = Action(angles), [], []
    for _ in range(warm_up + int(trajectories)):
        action.draw_pseudofermion(angles, generator)
        start = angles, torch.randn(angles.shape, dtype=angles.dtype, generator=generator)
        end = leapfrog(action, *start)
        before, after = (action(q) + p.square().sum() / 2 for q, p in (start, end))
        changes.append(after - before)
        accepted.append(bool(torch.rand((), generator=generator) < torch.exp(before - after)))
        angles = end[0] if accepted[-1] else angles

    # The algorithm is exact if the trajectories keep the volume of phase space, and can be retraced.
    weights = torch.exp(-torch.stack(changes[warm_up:]))
    mean, error = float(weights.mean()), float(weights.std()) / len(weights) ** 0.5
    missed = float((leapfrog(action, end[0], -end[1])[0] - start[0]).abs().max())
    print(f"acceptance {sum(accepted[warm_up:]) / len(weights):.2f}, ⟨exp(-ΔH)⟩ = {mean:.3f} ± {error:.3f}")
    print(f"the last trajectory, run backwards, misses its start by {missed:.0e}")
    return mean, error, missed


if __name__ == "__main__":
    main(*sys.argv[1:])
