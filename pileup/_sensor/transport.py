"""Following photons through the slab, a generation of interactions at a time."""

from typing import NamedTuple

import numpy as np

from .._core.checks import Floats, Integers
from .elements import PROCESSES, TRANSFER_SQUARED, Element, attenuation_per_um, element, grid_index
from .sensor import MATERIALS, Sensor

ELECTRON_KEV = 510.999
HC_KEV_ANGSTROM = 12.3984


class Deposits(NamedTuple):
    """Energy left at points, ordered by the incident photon that caused it."""

    photon: Integers
    energy_kev: Floats
    position_um: Floats  # x, y, depth


def transport(random: np.random.Generator, energies_kev: Floats, sensor: Sensor) -> Deposits:
    """Photons enter at right angles, evenly over one pixel of a sensor without side edges."""
    attenuation = attenuation_per_um(sensor.material)
    elements = [element(symbol) for symbol in MATERIALS[sensor.material].atoms]
    photon, energy = np.arange(energies_kev.size), energies_kev
    position = random.random((photon.size, 3)) * [sensor.pitch_um, sensor.pitch_um, 0]
    direction = np.tile([0.0, 0.0, 1.0], (photon.size, 1))
    found = []
    while photon.size:
        partial = attenuation[grid_index(energy)]
        position = position + direction * random.exponential(1 / partial[:, -1:])
        inside = (position[:, 2] >= 0) & (position[:, 2] <= sensor.thickness_um)
        photon, energy, position, direction, partial = (
            array[inside] for array in (photon, energy, position, direction, partial)
        )
        channel = (partial < random.random((photon.size, 1)) * partial[:, -1:]).sum(axis=1)
        onward, cosine = np.empty(photon.size), np.empty(photon.size)
        for index in np.unique(channel):
            atom, process = divmod(index, len(PROCESSES))
            interact, chosen = (_absorb, _compton, _rayleigh)[process], channel == index
            onward[chosen], cosine[chosen] = interact(random, energy[chosen], elements[atom])
        left = onward < energy
        found.append((photon[left], (energy - onward)[left], position[left]))
        alive = onward > 0
        photon, energy, position = photon[alive], onward[alive], position[alive]
        direction = _turned(random, direction[alive], cosine[alive])
    deposits = [np.concatenate(column) for column in zip(*found, strict=True)]
    order = np.argsort(deposits[0], kind="stable")
    return Deposits(*(column[order] for column in deposits))


def _absorb(random: np.random.Generator, energy: Floats, atom: Element) -> tuple[Floats, Floats]:
    """Each interaction returns the energy that flies on, and the cosine of its angle."""
    emits = (energy > atom.k_edge_kev) & (random.random(energy.size) < atom.k_photon_chance)
    line_kev = random.choice(atom.k_lines_kev, energy.size, p=atom.k_line_shares)
    return line_kev * emits, random.uniform(-1, 1, energy.size)


def _compton(random: np.random.Generator, energy: Floats, _: Element) -> tuple[Floats, Floats]:
    cosine, open_ = np.empty(energy.size), np.arange(energy.size)
    while open_.size:  # rejection from the Klein–Nishina distribution
        cosine[open_] = trial = random.uniform(-1, 1, open_.size)
        kept = 1 / (1 + energy[open_] / ELECTRON_KEV * (1 - trial))
        open_ = open_[2 * random.random(open_.size) > kept**2 * (kept + 1 / kept - 1 + trial**2)]
    return energy / (1 + energy / ELECTRON_KEV * (1 - cosine)), cosine


def _rayleigh(random: np.random.Generator, energy: Floats, atom: Element) -> tuple[Floats, Floats]:
    cosine, open_ = np.empty(energy.size), np.arange(energy.size)
    while open_.size:  # draw from the form factor, then reject by Thomson's law
        backward = (energy[open_] / HC_KEV_ANGSTROM) ** 2
        reach = np.interp(backward, TRANSFER_SQUARED, atom.form_factor_integral)
        drawn = reach * random.random(open_.size)
        transfer = np.interp(drawn, atom.form_factor_integral, TRANSFER_SQUARED)
        cosine[open_] = trial = 1 - 2 * transfer / backward
        open_ = open_[2 * random.random(open_.size) > 1 + trial**2]
    return energy, cosine


def _turned(random: np.random.Generator, direction: Floats, cosine: Floats) -> Floats:
    sideways = np.cross(direction, random.standard_normal(direction.shape))
    sideways /= np.linalg.norm(sideways, axis=1, keepdims=True)
    return direction * cosine[:, None] + sideways * np.sqrt(np.maximum(1 - cosine**2, 0))[:, None]
