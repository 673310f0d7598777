"""Where no rate depends on time: the spectrum from the resolvent, and the rest from the spectrum.

At the frequency f, an output with the slopes c has the response u = (2πi f − Jᵀ)⁻¹ c. Its one-sided power is twice the
variance that noise adds to the real and imaginary parts of u. That costs one sparse solve, however slowly it rings.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.interpolate import CubicSpline

from ibm._formula.arrays import Floats
from ibm._theory.demography.derivatives import linearised
from ibm._theory.demography.steady import Point
from ibm._theory.life.work import CrowdedError
from ibm._theory.stationary.fluctuations import SteadyFluctuations
from ibm._theory.stationary.noise import NoiseSources
from ibm._theory.stationary.readout import Readout

_FIRST_SPACING = 0.5  # of places
_FLAT_BELOW = 0.5  # of the slowest root's size: the frequency under which places are evenly spaced
_DAMPING = 1e-8  # of that, so that nodes which no fish reach or leave do not make the matrix singular
_TAIL = 0.01  # of the tolerance: the share of a variance that is left above the last frequency
_MISFIT = 0.1  # of the tolerance: how far the spline may be off, at a place that it has not seen
_FLOOR = 0.2  # of a variance: the density against which any smaller one is judged
_LAST_PLACE = 40
_MOST_PLACES = 3000
_MOST_ROOTS = 6
_PIECES = 8  # rows of the table between two places
_PEAK_SEARCH = 200  # points


class _Spectrum:
    """The variance's density over the *place* asinh(f / unit), by source."""

    def __init__(self, point: Point, sources: NoiseSources, slopes: Floats, unit: float) -> None:
        system, stage = point.system, point.system.model.stages[0]
        group = system.felt(stage, point.y, 0.0, system.model.sums)
        self._work = system.work
        self._jacobian = linearised(system, stage, point.y, 0.0)[1]
        self._noise = sources.at(system, stage.action, group.values, group.fish)
        self._slopes = slopes.astype(complex)
        self.unit = unit
        self.densities: dict[float, Floats] = {}

    def add(self, place: float) -> Floats:
        """Work out one more place, and return its density [output]."""
        if len(self.densities) > _MOST_PLACES:
            raise CrowdedError
        solve = self._jacobian.solver(2 * math.pi * self.unit * (_DAMPING + 1j * math.sinh(place)))
        self._work.spend(2 * solve.cost)  # type: ignore[attr-defined]
        responses = solve(self._slopes, True)
        real, imaginary = np.hsplit(self._noise(np.hstack([responses.real, responses.imag])), 2)
        self.densities[place] = 2 * (real + imaginary) * self.unit * math.cosh(place)
        return self.densities[place].sum(axis=0)

    def spline(self) -> CubicSpline:
        places = sorted(self.densities)
        return CubicSpline(places, [self.densities[place] for place in places])

    def power(self, spline: CubicSpline, places: Floats) -> Floats:
        return spline(places).sum(axis=1) / (self.unit * np.cosh(places))[:, None]


def about_a_point(
    point: Point, sources: NoiseSources, readout: Readout, roots: Sequence[complex], lags: Floats, tolerance: float
) -> SteadyFluctuations:
    """`roots` are the leading ones. They show where peaks are to be looked for."""
    means, slopes = readout(point.system, point.y)
    spectrum = _Spectrum(point, sources, slopes, _FLAT_BELOW * min(map(abs, roots)) / (2 * math.pi))
    _cover(spectrum, roots, tolerance)
    _refine(spectrum, tolerance)
    spline = spectrum.spline()
    places = _table_places(spectrum, spline)
    frequencies, power = spectrum.unit * np.sinh(places), spectrum.power(spline, places)
    parts = spline.integrate(0, places[-1]) + spline(places[-1])  # beyond, the density falls as exp(−place)
    covariances = _cosine_transform(frequencies, power, lags)
    covariances[lags == 0] = parts.sum(axis=0)
    return SteadyFluctuations(point.system, means[None], parts[:, None], covariances, frequencies, power)


def _cover(spectrum: _Spectrum, roots: Sequence[complex], tolerance: float) -> None:
    """Evenly spaced places until little is left above them, and more at each root's peak."""
    peaks = [root.imag + side * root.real for root in roots[:_MOST_ROOTS] for side in (-1, 0, 1) if root.imag]
    marks = [math.asinh(abs(peak) / (2 * math.pi * spectrum.unit)) for peak in peaks]
    place, quiet = 0.0, 0
    variance = spectrum.add(place) * _FIRST_SPACING / 2
    while quiet < 2 and place < _LAST_PLACE:
        place += _FIRST_SPACING
        density = spectrum.add(place)
        variance += density * _FIRST_SPACING
        quiet = quiet + 1 if (np.abs(density) <= _TAIL * tolerance * np.abs(variance)).all() else 0
    for mark in marks:
        if min(abs(mark - known) for known in spectrum.densities) > 1e-6 and mark < place:
            spectrum.add(mark)


def _refine(spectrum: _Spectrum, tolerance: float) -> None:
    """Halve each interval until the spline foretells the density at its middle."""
    places = np.array(sorted(spectrum.densities))
    starts, ends = places[:-1], places[1:]
    while len(starts):
        spline, middles = spectrum.spline(), (starts + ends) / 2
        found = np.array([spectrum.add(place) for place in middles])
        floor = _FLOOR * np.abs(spline.integrate(0, places[-1]).sum(axis=0))
        is_off = (np.abs(spline(middles).sum(axis=1) - found) > _MISFIT * tolerance * (np.abs(found) + floor)).any(1)
        starts, ends = np.append(starts[is_off], middles[is_off]), np.append(middles[is_off], ends[is_off])


def _table_places(spectrum: _Spectrum, spline: CubicSpline) -> Floats:
    """So close that straight lines join them well, with each output's peak among them."""
    places = np.interp(np.arange((len(spline.x) - 1) * _PIECES + 1) / _PIECES, np.arange(len(spline.x)), spline.x)
    peaks = []
    for output, row in enumerate(spectrum.power(spline, places).argmax(axis=0)):
        if 0 < row < len(places) - 1:
            near = np.linspace(places[row - 1], places[row + 1], _PEAK_SEARCH)
            peaks.append(near[spectrum.power(spline, near)[:, output].argmax()])
    return np.union1d(places, peaks)


def _cosine_transform(frequencies: Floats, power: Floats, lags: Floats) -> Floats:
    """[lag, output] ∫ S cos(2π f τ) df, exactly for an S that runs straight between the rows (Filon 1928)."""
    middles, widths, rises = (frequencies[1:] + frequencies[:-1]) / 2, np.diff(frequencies), np.diff(power, axis=0)
    last = frequencies[-1] * np.sinc(2 * frequencies[-1] * lags)[:, None] * power[-1]
    return last - np.array([(middles * np.sinc(2 * middles * lag) * np.sinc(widths * lag)) @ rises for lag in lags])
