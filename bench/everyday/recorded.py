"""Forty everyday fits on x as instruments record it. Some of them were used in tuning."""

import numpy as np
from scipy import special

from bench.everyday.experiment import Experiment


def counting(curve):
    return np.sqrt(np.maximum(curve, 1))


def relative(share):
    return lambda curve: share * np.abs(curve)


def uneven(seed, low, high, size):
    return np.sort(np.random.default_rng(seed).uniform(low, high, size))


def runs(seed, starts, length, size):
    return np.concatenate([uneven(seed + i, s, s + length, size) for i, s in enumerate(starts)])


def shuffled(seed, x):
    return np.random.default_rng(seed).permutation(x)


def grid(first, second):
    return np.reshape(np.meshgrid(first, second), (2, -1))


def oven(unix, room, rise, switched_on, tau):
    return room + rise * (1 - np.exp(-np.maximum(unix - switched_on, 0) / tau))


def microlensing(jd, baseline, closest, impact, crossing):
    u2 = impact**2 + ((jd - closest) / crossing) ** 2
    return baseline - 2.5 * np.log10((u2 + 2) / np.sqrt(u2 * (u2 + 4)))


def cepheid(jd, mean, period, epoch, first, second, lag):
    angle = 2 * np.pi * (jd - epoch) / period
    return mean + first * np.cos(angle) + second * np.cos(2 * angle + lag)


def station(year, intercept, velocity, slip, quake, sine, cosine):
    annual = sine * np.sin(2 * np.pi * year) + cosine * np.cos(2 * np.pi * year)
    return intercept + velocity * year + slip * (year > quake) + annual


def fano(hertz, background, strength, q, centre, linewidth):
    detuning = 2 * (hertz - centre) / linewidth
    return background + strength * (q + detuning) ** 2 / (1 + detuning**2)


def ramsey(hertz, floor, contrast, centre, free, pulse):
    detuning = hertz - centre
    return floor + contrast * (np.sinc(detuning * pulse) * np.cos(np.pi * detuning * free)) ** 2


def etalon(metres, peak, coefficient, gap):
    return peak / (1 + coefficient * np.sin(2 * np.pi * gap / metres) ** 2)


def lead_screw(counts, offset, pitch_error, wobble, per_turn, degrees):
    return (
        offset
        + pitch_error * counts
        + wobble * np.sin(np.radians(360 * counts / per_turn + degrees))
    )


def satellite_pass(unix, carrier, speed, distance, closest):
    along = speed * (unix - closest)
    return carrier * (1 - speed * along / np.hypot(distance, along) / 299792458)


def installed_capacity(year, log_scale, growth, legacy):
    return np.exp(log_scale + growth * year) + legacy


def absorption_edge(ev, offset, slope, jump, edge, broadening, white, position, width):
    step = 0.5 + np.arctan((ev - edge) / broadening) / np.pi
    return offset + slope * ev + jump * step + white * np.exp(-(((ev - position) / width) ** 2))


def superconductor(kelvin, residual, slope, critical, width):
    return (residual + slope * kelvin) * (1 + np.tanh((kelvin - critical) / width)) / 2


def nitroxide(tesla, amplitude, centre, splitting, width, offset):
    lines = [(tesla - centre - m * splitting) / width for m in (-1, 0, 1)]
    return offset - amplitude * sum(u / (1 + u**2) ** 2 for u in lines)


def plume(utm, background, peak, east, north, along, across, bearing):
    dx, dy = utm[0] - east, utm[1] - north
    sin, cos = np.sin(np.radians(bearing)), np.cos(np.radians(bearing))
    u, v = dx * sin + dy * cos, dx * cos - dy * sin
    return background + peak * np.exp(-0.5 * ((u / along) ** 2 + (v / across) ** 2))


def gravimeter(hertz_per_second, mean, contrast, null, period):
    return mean - contrast / 2 * np.cos(2 * np.pi * (hertz_per_second - null) / period)


def alpha_lines(channel, main, main_at, minor, minor_at, sigma, tail):
    def line(centre):
        u = channel - centre
        edge = special.erfc((u / sigma + sigma / tail) / np.sqrt(2))
        return np.exp(u / tail + sigma**2 / (2 * tail**2)) * edge / (2 * tail)

    return main * line(main_at) + minor * line(minor_at)


def power_meter(unix_ms, standby, heater, on, off):
    return standby + np.where((unix_ms >= on) & (unix_ms < off), heater, 0)


def rocking_curve(degrees, background, height, bragg, hwhm, shape):
    return (
        background
        + height / (1 + (2 ** (1 / shape) - 1) * ((degrees - bragg) / hwhm) ** 2) ** shape
    )


def supernova(mjd, flux, t0, rise, fall, host):
    return host + flux * np.exp(-(mjd - t0) / fall) / (1 + np.exp(-(mjd - t0) / rise))


def white_light(metres, mean, visibility, surface, coherence, wavelength):
    path = 2 * (metres - surface)
    envelope = np.exp(-((path / coherence) ** 2))
    return mean * (1 + visibility * envelope * np.cos(2 * np.pi * path / wavelength))


def beam_caustic(metres, waist_squared, focus, rayleigh):
    return np.sqrt(waist_squared * (1 + ((metres - focus) / rayleigh) ** 2))


def heat_capacity(kelvin, electronic, lattice, einstein):
    u = einstein / kelvin
    return electronic * kelvin + lattice * (u / 2 / np.sinh(u / 2)) ** 2


def dielectric_loss(hertz, strength, tau, alpha, conductivity):
    omega = 2 * np.pi * hertz
    angle = np.pi * alpha / 2
    peak = np.sin(angle) / (np.cosh(alpha * np.log(omega * tau)) + np.cos(angle)) / 2
    return strength * peak + conductivity / (8.854e-12 * omega)


def soil_retention(pascals, residual, saturated, alpha, n):
    return residual + (saturated - residual) / (1 + (alpha * pascals) ** n) ** (1 - 1 / n)


def swept_sine(seconds, amplitude, start, sweep, phase, offset):
    return offset + amplitude * np.sin(2 * np.pi * (start + sweep * seconds / 2) * seconds + phase)


def muon_spin(seconds, rate, asymmetry, omega, phase, relaxation, accidentals):
    precession = (
        asymmetry * np.exp(-0.5 * (relaxation * seconds) ** 2) * np.cos(omega * seconds + phase)
    )
    return rate * np.exp(-seconds / 2.197e-6) * (1 + precession) + accidentals


def indentation(metres, baseline, tilt, stiffness, contact):
    return baseline + tilt * metres + stiffness * np.maximum(contact - metres, 0) ** 1.5


def light_response(photons, respiration, quantum_yield, capacity, convexity):
    total = quantum_yield * photons + capacity
    root = np.sqrt(total**2 - 4 * convexity * quantum_yield * photons * capacity)
    return (total - root) / (2 * convexity) - respiration


def transistor(bias, gain, threshold, modulation):
    gate, drain = bias
    overdrive = np.maximum(gate - threshold, 0)
    channel = np.minimum(drain, overdrive)
    return gain * (overdrive - channel / 2) * channel * (1 + modulation * drain)


def cantilever_noise(hertz, white, flicker, thermal, resonance, quality):
    r = hertz / resonance
    return 10 * np.log10(white + flicker / hertz + thermal / ((1 - r**2) ** 2 + (r / quality) ** 2))


def double_slit(metres, dark, peak, centre, slit, separation):
    u = (metres - centre) / (632.8e-9 * 1.2)
    return dark + peak * np.sinc(slit * u) ** 2 * np.cos(np.pi * separation * u) ** 2


def activated_silver(seconds, log_short, short, log_long, long, background):
    return (
        10**log_short * 0.5 ** (seconds / short)
        + 10**log_long * 0.5 ** (seconds / long)
        + background
    )


def wave_plate(degrees, s0, s1, s3, zero):
    angle = np.radians(degrees - zero)
    return (s0 + s1 * np.cos(2 * angle) ** 2 + s3 * np.sin(2 * angle)) / 2


def fatigue_crack(intensity, log_c, exponent, threshold, toughness):
    return 10**log_c * (intensity - threshold) ** exponent / (1 - intensity / toughness)


def sidebands(volts, floor, power, half_wave):
    return floor + power * special.j0(np.pi * volts / half_wave) ** 2


def refraction(metres, slow, medium, fast, first_delay, second_delay):
    head_waves = np.minimum(first_delay + metres / medium, second_delay + metres / fast)
    return np.minimum(metres / slow, head_waves)


def borehole(where, mean, swing, damping_depth, warmest):
    day, depth = where
    lag = depth / damping_depth
    return mean + swing * np.exp(-lag) * np.cos(2 * np.pi * (day - warmest) / 365.25 - lag)


def creep(seconds, elastic, primary, tau, steady, tertiary, runaway):
    return (
        elastic
        - primary * np.expm1(-seconds / tau)
        + steady * seconds
        + tertiary * np.expm1(seconds / runaway)
    )


def nucleus(metres, density, radius, skin, hollow):
    return density * (1 + hollow * (metres / radius) ** 2) * special.expit((radius - metres) / skin)


def melting_curve(kelvin, folded, drift, unfolded, enthalpy, melting):
    constant = np.exp(enthalpy / 8.314 * (1 / melting - 1 / kelvin))
    return (folded + drift * kelvin + unfolded * constant) / (1 + constant)


SURVEY = np.random.default_rng(1).uniform([[512200], [5403100]], [[513400], [5404300]], (2, 260))
EXPERIMENTS = {
    "oven": Experiment(
        oven, 1710234000 + np.arange(0.0, 7200, 10), (21.4, 158, 1710235263, 1140), 0.6
    ),
    "microlensing": Experiment(
        microlensing, uneven(2, 2459690, 2459850, 240), (18.3, 2459761.42, 0.14, 21), 0.02
    ),
    "Cepheid": Experiment(
        cepheid,
        runs(3, (2458410, 2458745, 2459170), 110, 35),
        (9.12, 5.3663, 2458802.6, 0.36, 0.13, 1.4),
        0.02,
    ),
    "station": Experiment(
        station,
        2012 + np.arange(470) / 52.18,
        (-44.27, 0.022, -0.061, 2016.87, 0.003, -0.002),
        0.002,
    ),
    "Fano": Experiment(
        fano, np.linspace(7.4120e9, 7.4135e9, 801), (0.12, 0.2, -1.6, 7.41291e9, 5.2e4), 0.015
    ),
    "Ramsey": Experiment(
        ramsey,
        6834682610 + np.linspace(-600, 600, 401),
        (0.04, 0.88, 6834682647.3, 0.011, 0.0024),
        0.02,
    ),
    "etalon": Experiment(etalon, np.linspace(1.52e-6, 1.58e-6, 1201), (9.3e-4, 14, 1.032e-4), 1e-5),
    "lead screw": Experiment(
        lead_screw, np.arange(420000.0, 380000, -125), (-6.2, 3.8e-5, 1.4, 4096, 65), 0.2
    ),
    "satellite pass": Experiment(
        satellite_pass,
        uneven(7, 1688412300, 1688412960, 130),
        (437801250, 7350, 8.4e5, 1688412671),
        40,
    ),
    "installed capacity": Experiment(
        installed_capacity, np.arange(1992.0, 2024), (-473.2, 0.239, 310), relative(0.05)
    ),
    "absorption edge": Experiment(
        absorption_edge,
        np.r_[7050:7100:5.0, 7100:7150:0.4, 7150:7200:2.0],
        (2.3, -3e-4, 1.0, 7119.5, 2.4, 0.45, 7131, 4.5),
        0.006,
    ),
    "superconductor": Experiment(
        superconductor, uneven(8, 86, 98, 220)[::-1], (0.3, 0.021, 91.2, 0.28), 0.012
    ),
    "nitroxide": Experiment(
        nitroxide, np.linspace(0.3440, 0.3540, 1024), (5200, 0.34862, 1.62e-3, 1.3e-4, 35), 70
    ),
    "plume": Experiment(plume, SURVEY, (12, 240, 512870, 5403620, 260, 95, 38), relative(0.08)),
    "gravimeter": Experiment(
        gravimeter,
        np.tile(25144000 + np.arange(0.0, 900, 15), 3),
        (0.49, 0.34, 25144412, 277.8),
        0.02,
    ),
    "alpha lines": Experiment(
        alpha_lines, np.arange(5380.0, 5540), (42000, 5486, 6500, 5443, 4.8, 8.5), counting
    ),
    "power meter": Experiment(
        power_meter,
        1.7052e12 + np.round(uneven(9, 0, 9e5, 420)),
        (86, 1950, 1705200271400, 1705200458900),
        25,
    ),
    "rocking curve": Experiment(
        rocking_curve, np.linspace(34.50, 34.62, 121), (40, 26000, 34.5642, 0.0048, 1.7), counting
    ),
    "supernova": Experiment(
        supernova,
        runs(10, (59980, 60012, 60051, 60098), 22, 12),
        (8.2e-4, 60014.5, 3.1, 27, 4e-5),
        1.2e-5,
    ),
    "white light": Experiment(
        white_light, 0.01248 + np.arange(400) * 4e-8, (118, 0.62, 0.01248913, 3.6e-6, 5.8e-7), 2.5
    ),
    "beam caustic": Experiment(
        beam_caustic,
        np.repeat(np.linspace(0.10, 0.32, 12), 3),
        (6.4e-9, 0.207, 0.017),
        relative(0.03),
    ),
    "heat capacity": Experiment(
        heat_capacity, np.geomspace(300, 4, 64), (6.5e-3, 74, 245), relative(0.015)
    ),
    "dielectric loss": Experiment(
        dielectric_loss, np.geomspace(1e7, 1e-2, 73), (5.4, 2.3e-5, 0.72, 3e-11), relative(0.03)
    ),
    "soil retention": Experiment(
        soil_retention, np.geomspace(100, 1.5e6, 120), (0.07, 0.43, 3.6e-4, 1.6), 0.002
    ),
    "swept sine": Experiment(swept_sine, np.arange(1600) / 8000, (0.42, 60, 850, 2.2, 0.015), 0.06),
    "muon spin": Experiment(
        muon_spin, 1.2e-7 + np.arange(620) * 1.6e-8, (9000, 0.22, 8.5e6, -0.3, 3.2e5, 25), counting
    ),
    "indentation": Experiment(
        indentation, np.linspace(6.5e-6, 2.5e-6, 900), (-3e-10, 4e-5, 7.5, 3.62e-6), 5e-11
    ),
    "light response": Experiment(
        light_response,
        np.array([2000.0, 1600, 1200, 900, 700, 500, 350, 250, 150, 100, 50, 25, 0]),
        (1.4, 0.058, 24, 0.75),
        0.15,
    ),
    "transistor": Experiment(
        transistor,
        grid(np.arange(1.0, 5.1, 0.5), np.linspace(0, 6, 31)),
        (2.4e-3, 1.72, 0.025),
        6e-5,
    ),
    "cantilever noise": Experiment(
        cantilever_noise, np.geomspace(100, 2e5, 1500), (4e-27, 1.5e-23, 3e-26, 23400, 45), 0.7
    ),
    "double slit": Experiment(
        double_slit, np.arange(2048) * 1.4e-5, (110, 2900, 0.01512, 9e-5, 4.6e-4), 35
    ),
    "activated silver": Experiment(
        activated_silver, np.arange(15.0, 1200, 5), (3.3, 24.6, 2.5, 143, 9), counting
    ),
    "wave plate": Experiment(
        wave_plate, shuffled(14, np.arange(0.0, 360, 7.5)), (1.8e-3, 9e-4, -1.2e-3, 17), 1.2e-5
    ),
    "fatigue crack": Experiment(
        fatigue_crack,
        shuffled(15, np.geomspace(5e6, 5.5e7, 55)),
        (-25.6, 2.6, 4.1e6, 6.2e7),
        relative(0.1),
    ),
    "sidebands": Experiment(sidebands, np.linspace(0, 12, 61), (2e-5, 1.6e-3, 3.7), 1.2e-5),
    "refraction": Experiment(
        refraction, np.arange(2.0, 146, 3), (450, 1600, 3900, 0.021, 0.046), 5e-4
    ),
    "borehole": Experiment(
        borehole, grid(np.arange(4.0, 730, 14), [0.2, 0.5, 1, 2, 4]), (10.6, 9.2, 2.3, 203), 0.4
    ),
    "creep": Experiment(
        creep,
        np.r_[np.geomspace(60, 8e4, 25), 86400 * np.arange(1.0, 42)],
        (1.1e-3, 3.5e-3, 9e4, 2.6e-9, 2e-5, 5.4e5),
        6e-5,
    ),
    "nucleus": Experiment(
        nucleus, np.linspace(2e-16, 8e-15, 40), (8.7e43, 3.77e-15, 5.9e-16, -0.16), 6e41
    ),
    "melting curve": Experiment(
        melting_curve, np.arange(298.15, 363, 0.5), (-41, 0.06, -4.5, 3.8e5, 334.6), 0.25
    ),
}
