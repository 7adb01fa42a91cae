"""Trajectories of two flows, and a steady river with four parameters."""

import numpy as np


def stirred_tracer(count: int, steps: int, seed: int, nodes: int = 24) -> np.ndarray:
    """(count, steps, nodes, nodes): a tracer in a steady wind on the periodic unit square.

    It is fed by a random source that is smooth in space and white in time, and slowly decays.
    """
    rng, k = np.random.default_rng(seed), 2 * np.pi * np.fft.fftfreq(nodes, 1 / nodes)
    east, north = np.meshgrid(k, k[: nodes // 2 + 1], indexing="ij")
    squares = east**2 + north**2
    carried = np.exp(-1j * (0.04 * east + 0.015 * north) - 5e-5 * squares - 0.005)
    spectrum, fields = np.zeros((count, *squares.shape), complex), []
    for step in range(-500, steps):
        source = np.fft.rfft2(rng.normal(size=(count, nodes, nodes)))
        spectrum = carried * spectrum + np.exp(-0.008 * squares) * source
        if step >= 0:
            fields.append(np.fft.irfft2(spectrum))
    return np.stack(fields, 1)


def kuramoto_sivashinsky(count: int, steps: int, seed: int, nodes: int = 64) -> np.ndarray:
    """(count, steps, nodes): u_t = -u u_x - u_xx - u_xxxx on a circle of length 22.

    The snapshots are one unit of time apart. The scheme is exponential time differencing.
    """
    k, substeps = 2 * np.pi * np.fft.rfftfreq(nodes, 22 / nodes), 16
    growth = (k**2 - k**4) / substeps
    gain = np.divide(np.expm1(growth), growth, out=np.ones_like(k), where=growth != 0) / substeps
    spectrum = np.fft.rfft(np.random.default_rng(seed).normal(size=(count, nodes))) * (k > 0)
    fields = []
    for _ in range(200 + steps):
        for _ in range(substeps):
            steepening = -0.5j * k * np.fft.rfft(np.fft.irfft(spectrum) ** 2)
            spectrum = np.exp(growth) * spectrum + gain * steepening
        fields.append(np.fft.irfft(spectrum))
    return np.stack(fields[200:], 1)


RIVER = np.linspace(0, 10, 101)  # km
RANGES = {"place": (2.0, 7.0), "load": (1.0, 2.0), "speed": (1.0, 4.0), "mixing": (0.5, 3.0)}


def river(parameters: np.ndarray) -> np.ndarray:
    """(M, 101): the concentration of a decaying discharge, for rows of values in `RANGES`.

    It is the Green's function of v c' - D c'' + c = load delta(x - place), over a wide outfall.
    """
    place, load, speed, mixing = np.asarray(parameters).T[..., None, None]
    outfall = np.linspace(-1.5, 1.5, 61)
    share = np.exp(-((outfall / 0.6) ** 2))
    distance, root = RIVER[:, None] - place - outfall, np.sqrt(speed**2 + 4 * mixing)
    green = load / root * np.exp((speed * distance - root * abs(distance)) / (2 * mixing))
    return green @ share / share.sum()
