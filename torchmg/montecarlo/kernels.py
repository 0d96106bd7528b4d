"""The loops behind `compiled`, for Numba. Indices are cast to unsigned, which spares the test for negative ones."""

from numpy import uint32
from numpy.typing import NDArray

STATE, FRAME, BONDS, NUMBERS = "f8[:, :, :, ::1]", "c16[:, ::1]", "c16[::1]", "f8[::1]"
SIGNATURES = {
    "bonds": f"void({STATE}, {FRAME}, c16[:, :, ::1], {BONDS}, i4[:, ::1], i4[::1], f8, b1)",
    "metropolis": f"void({BONDS}, f8[:, ::1], {NUMBERS}, {NUMBERS}, {NUMBERS}, i8[:, ::1], u4[::1], {NUMBERS})",
    "turned": f"void({STATE}, {FRAME}, {NUMBERS}, {NUMBERS}, {STATE}, i4[::1])",
    "sums": f"void(f8[:, :, ::1], {NUMBERS}, c16[:, ::1], i4[:, ::1], b1)",
}


def bonds(
    state: NDArray,
    frame: NDArray,
    amplitudes: NDArray,
    w: NDArray,
    ahead: NDArray,
    places: NDArray,
    factor: float,
    projective: bool,
) -> None:
    volume, size, columns, parts = state.shape
    for k in range(len(frame)):
        for c in range(columns):
            for z in range(volume):
                total = 0j
                for n in range(size):
                    total += frame[k, n] * complex(state[z, n, c, 0], state[z, n, c, 1] if parts == 2 else 0.0)
                amplitudes[z, k, c] = total.conjugate() if k else total
    flat = amplitudes.reshape(volume, -1)
    for mu in range(len(ahead)):
        for z in range(volume):
            y, bond = uint32(ahead[mu, z]), 0j
            for i in range(flat.shape[1]):
                bond += flat[z, i].conjugate() * flat[y, i]
            if projective:
                rest = -bond
                for n in range(size):
                    rest += complex(state[z, n, 0, 0], -state[z, n, 0, 1]) * complex(
                        state[y, n, 0, 0], state[y, n, 0, 1]
                    )
                bond *= rest.conjugate()
            w[uint32(mu * volume + places[z])] = complex(factor * bond.real, factor * bond.imag)


def metropolis(
    w: NDArray, proposals: NDArray, allowances: NDArray, angles: NDArray, counts: NDArray, table: NDArray,
    indices: NDArray, heights: NDArray,
) -> None:  # fmt: skip
    for line in range(len(table)):
        draw, hits, supports, size, slopes, at, first_height = table[line]
        accepted = 0
        for _ in range(supports):
            total, turn, angle = 0j, 1 + 0j, 0.0
            for i in range(at + size, at + size + slopes):
                total += w[indices[uint32(i)]] + w[indices[uint32(i + slopes)]].conjugate()
            for hit in range(draw, draw + hits):
                trial = turn * complex(proposals[1, uint32(hit)], proposals[2, uint32(hit)])
                if (total * (turn - trial)).real < allowances[uint32(hit)]:
                    angle, turn, accepted = angle + proposals[0, uint32(hit)], trial, accepted + 1
            if angle != 0:
                for i in range(at + size, at + size + slopes):
                    w[indices[uint32(i)]] *= turn
                    w[indices[uint32(i + slopes)]] *= turn.conjugate()
                for i in range(size):
                    angles[indices[uint32(at + i)]] += angle * heights[uint32(first_height + i)]
            draw, at = draw + hits, at + size + 2 * slopes
        counts[line] = accepted


def turned(state: NDArray, frame: NDArray, cosines: NDArray, sines: NDArray, result: NDArray, places: NDArray) -> None:
    volume, size, columns, parts = state.shape
    for k in range(len(frame)):
        source = result if k else state
        for c in range(columns):
            for z in range(volume):
                amplitude, place = 0j, uint32(places[z])
                for n in range(size):
                    amplitude += frame[k, n] * complex(state[z, n, c, 0], state[z, n, c, 1] if parts == 2 else 0.0)
                amplitude *= complex(cosines[place] - 1, -sines[place] if k else sines[place])
                for n in range(size):
                    move = frame[k, n].conjugate() * amplitude
                    result[z, n, c, 0] = source[z, n, c, 0] + move.real
                    if parts == 2:
                        result[z, n, c, 1] = source[z, n, c, 1] + move.imag


def sums(state: NDArray, total: NDArray, slices: NDArray, ahead: NDArray, projective: bool) -> None:
    volume, size, parts = state.shape
    flat, area, energy = state.reshape(volume, -1), volume // len(slices), 0.0
    for mu in range(len(ahead)):
        for z in range(volume):
            y, real, imaginary = uint32(ahead[mu, z]), 0.0, 0.0
            for i in range(size * parts):
                real += flat[z, i] * flat[y, i]
            for n in range(size if projective else 0):
                imaginary += state[z, n, 0] * state[y, n, 1] - state[z, n, 1] * state[y, n, 0]
            energy += real * real + imaginary * imaginary if projective else real
    total[0] = energy
    for x in range(len(slices)):
        for n in range(size):
            for m in range(size if projective else 1):
                value = 0j
                for z in range(x * area, (x + 1) * area):
                    term = complex(state[uint32(z), n, 0], state[uint32(z), n, 1] if parts == 2 else 0.0)
                    value += term * complex(state[uint32(z), m, 0], -state[uint32(z), m, 1]) if projective else term
                slices[x, n * size + m if projective else n] = value
