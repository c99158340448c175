"""Forty everyday fits, written without running the fitter. Two have since served in tuning."""

import numpy as np
from scipy import special

from bench.everyday.experiment import Experiment

BOLTZMANN = 1.380649e-23


def counting(curve):
    return np.sqrt(np.maximum(curve, 1))


def relative(share, floor=0):
    return lambda curve: floor + share * np.abs(curve)


def scattered(seed, low, high, size):
    return np.random.default_rng(seed).uniform(low, high, size)


def without(x, *gaps):
    return x[np.all([(x < low) | (x > high) for low, high in gaps], axis=0)]


def bacterial_growth(seconds, blank, plateau, rate, lag):
    return blank + plateau * np.exp(-np.exp(rate * np.e / plateau * (lag - seconds) + 1))


def tight_binding(molar, free, bound, kd, protein):
    total = protein + molar + kd
    return free + (bound - free) * (total - np.sqrt(total**2 - 4 * protein * molar)) / (2 * protein)


def substrate_inhibition(molar, vmax, km, ki):
    return vmax * molar / (km + molar + molar**2 / ki)


def correlation_spectroscopy(seconds, molecules, transit, triplet, blinking, offset):
    diffusion = 1 / ((1 + seconds / transit) * np.sqrt(1 + seconds / (25 * transit)))
    dark = triplet / (1 - triplet) * np.exp(-seconds / blinking)
    return offset + (1 + dark) * diffusion / molecules


def wormlike_chain(metres, persistence, contour):
    stretch = metres / contour
    return BOLTZMANN * 296 / persistence * (0.25 / (1 - stretch) ** 2 - 0.25 + stretch)


def sensorgram(seconds, capacity, on, off, bulk):
    """An analyte at 50 nM flows from 60 s to 300 s."""
    rate = on * 5e-8 + off
    bound = capacity * on * 5e-8 / rate * (1 - np.exp(-rate * np.clip(seconds - 60, 0, 240)))
    flowing = (seconds >= 60) & (seconds < 300)
    return bound * np.exp(-off * np.maximum(seconds - 300, 0)) + bulk * flowing


def direction_tuning(degrees, spontaneous, preferred, opposite, direction, kappa):
    cosine = np.cos(np.radians(degrees - direction))
    return (
        spontaneous
        + preferred * np.exp(kappa * (cosine - 1))
        + opposite * np.exp(-kappa * (cosine + 1))
    )


def insect_development(celsius, scale, coldest, hottest):
    return scale * celsius * (celsius - coldest) * np.sqrt(np.maximum(hottest - celsius, 0))


def greenness(day, winter, summer, spring, greening, autumn, browning):
    rise = 1 / (1 + np.exp(-greening * (day - spring)))
    fall = 1 / (1 + np.exp(browning * (day - autumn)))
    return winter + (summer - winter) * (rise + fall - 1)


def outbreak(day, transmission, recovery, first_cases):
    """Pupils ill in a school of 1,200, by an SIR model in steps of a day."""
    susceptible, ill, history = 1200 - first_cases, first_cases, []
    for _ in day:
        history.append(ill)
        new = transmission * susceptible * ill / 1200
        susceptible, ill = susceptible - new, ill + new - recovery * ill
    return np.array(history)


def wind_speeds(speed, hours, shape, scale):
    return (
        hours * shape / scale * (speed / scale) ** (shape - 1) * np.exp(-((speed / scale) ** shape))
    )


def aerosol(metres, n1, median1, spread1, n2, median2, spread2):
    def mode(number, median, spread):
        u = np.log10(metres / median) / np.log10(spread)
        return number / (np.sqrt(2 * np.pi) * np.log10(spread)) * np.exp(-0.5 * u**2)

    return mode(n1, median1, spread1) + mode(n2, median2, spread2)


def variogram(metres, nugget, sill, reach):
    h = metres / reach
    return nugget + sill * np.where(h < 1, 1.5 * h - 0.5 * h**3, 1)


def design_storm(event, k, m, b, n):
    minutes, return_years = event
    return k * return_years**m / (minutes + b) ** n


def tracer_column(seconds, inflow, velocity, dispersion):
    """Concentration at the end of a column 0.3 m long."""
    spread = 2 * np.sqrt(dispersion * seconds)
    front = special.erfc((0.3 - velocity * seconds) / spread)
    image = np.exp(velocity * 0.3 / dispersion) * special.erfc((0.3 + velocity * seconds) / spread)
    return inflow / 2 * (front + image)


def adoption(year, market, innovation, imitation):
    decay = np.exp(-(innovation + imitation) * (year - 1997))
    peak = market * (innovation + imitation) ** 2 / innovation
    return peak * decay / (1 + imitation / innovation * decay) ** 2


def yield_curve(years, level, slope, curvature, tau):
    loading = (1 - np.exp(-years / tau)) / (years / tau)
    return level + slope * loading + curvature * (loading - np.exp(-years / tau))


def server_throughput(clients, single, contention, coherency):
    return single * clients / (1 + contention * (clients - 1) + coherency * clients * (clients - 1))


def equation_of_state(volume, energy, relaxed, modulus, derivative):
    """Birch-Murnaghan energy in eV against cell volume in cubic angstroms."""
    ratio = (relaxed / volume) ** (2 / 3)
    strain = (ratio - 1) ** 3 * derivative + (ratio - 1) ** 2 * (6 - 4 * ratio)
    return energy + 9 * relaxed * modulus / 16 * strain


def bond_scan(angstroms, minimum, depth, stiffness, length):
    return minimum + depth * (1 - np.exp(-stiffness * (angstroms - length))) ** 2


def band_gap(kelvin, at_zero, alpha, beta):
    return at_zero - alpha * kelvin**2 / (kelvin + beta)


def refractive_index(nm, constant, strength, resonance, infrared):
    return np.sqrt(constant + strength * nm**2 / (nm**2 - resonance**2) - infrared * nm**2)


def nanoparticles(tesla, saturation, moment, diamagnetism):
    u = moment * tesla / (BOLTZMANN * 300)
    return saturation * (1 / np.tanh(u) - 1 / u) + diamagnetism * tesla


def iron_sextet(velocity, baseline, depth, shift, splitting, fwhm):
    places = zip((-1, -0.579, -0.158, 0.158, 0.579, 1), (3, 2, 1, 1, 2, 3), strict=True)
    lines = (w / (1 + (2 * (velocity - shift - p * splitting) / fwhm) ** 2) for p, w in places)
    return baseline * (1 - depth * sum(lines))


def antibunching(seconds, level, contrast, delay, lifetime, bunching, shelving):
    lag = np.abs(seconds - delay)
    dip = (1 + bunching) * np.exp(-lag / lifetime) - bunching * np.exp(-lag / shelving)
    return level * (1 - contrast * dip)


def flux_arc(amperes, highest, sweet_spot, period, asymmetry):
    angle = np.pi * (amperes - sweet_spot) / period
    return highest * (np.cos(angle) ** 2 + asymmetry**2 * np.sin(angle) ** 2) ** 0.25


def z_scan(metres, level, phase_shift, focus, rayleigh):
    u = (metres - focus) / rayleigh
    return level * (1 + 4 * phase_shift * u / ((u**2 + 1) * (u**2 + 9)))


def energy_loss(channel, height, mode, width, noise, falloff):
    u = (channel - mode) / width
    return height * np.exp(-0.5 * (u + np.exp(-u))) + noise * np.exp(-channel / falloff)


def detector_pulse(seconds, baseline, amplitude, arrival, rise, fall):
    late = np.maximum(seconds - arrival, 0)
    return baseline + amplitude * (np.exp(-late / fall) - np.exp(-late / rise))


def galaxy_lines(angstroms, continuum, hydrogen, nitrogen, redshift, sigma):
    def line(rest):
        return np.exp(-0.5 * ((angstroms - rest * (1 + redshift)) / sigma) ** 2)

    return continuum + hydrogen * line(6562.8) + nitrogen * (line(6583.5) + line(6548.1) / 3)


def planet_transit(jd, flux, depth, middle, duration, ingress):
    """Against Julian date less 2,457,000."""
    return flux * (1 - depth * np.clip((duration / 2 - np.abs(jd - middle)) / ingress, 0, 1))


def galaxy_profile(arcseconds, effective, radius, index, sky):
    b = 2 * index - 1 / 3
    return sky + effective * np.exp(-b * ((arcseconds / radius) ** (1 / index) - 1))


def servo_step(seconds, gain, omega, damping, dead_time):
    late, root = np.maximum(seconds - dead_time, 0), np.sqrt(1 - damping**2)
    ringing = np.sin(omega * root * late + np.arccos(damping)) / root
    return gain * (1 - np.exp(-damping * omega * late) * ringing)


def amplifier(hertz, gain, low, high):
    return 20 * np.log10(gain / np.sqrt((1 + (low / hertz) ** 2) * (1 + (hertz / high) ** 2)))


def coupled_pendulums(seconds, rest, a1, f1, phase1, a2, f2, phase2):
    first = a1 * np.cos(2 * np.pi * f1 * seconds + phase1)
    return rest + first + a2 * np.cos(2 * np.pi * f2 * seconds + phase2)


def tyre_force(slip, stiffness, shape, peak, curvature):
    u = stiffness * slip
    return peak * np.sin(shape * np.arctan(u - curvature * (u - np.arctan(u))))


def tensile_test(pascals, modulus, proof, hardening):
    return pascals / modulus + 0.002 * (pascals / proof) ** hardening


def fuel_cell(density, open_circuit, tafel, resistance, transport, growth):
    starvation = transport * np.exp(growth * density)
    return open_circuit - tafel * np.log10(density) - resistance * density - starvation


def power_line(easting, lowest, vertex, catenary):
    return lowest + catenary * (np.cosh((easting - vertex) / catenary) - 1)


def solar_panels(unix, standby, peak, noon, horizon):
    elevation = np.cos(2 * np.pi * (unix - noon) / 86400) - horizon
    return standby + peak * np.maximum(elevation, 0) / (1 - horizon)


STORMS = np.reshape(
    np.meshgrid([5.0, 10, 15, 30, 60, 120, 360, 720, 1440], [2, 5, 10, 25, 50, 100]), (2, -1)
)
MATURITIES = np.r_[np.array([1, 2, 3, 6, 9]) / 12, 1:11, 15, 20, 25, 30]
CLIENTS = np.array([1.0, 2, 4, 6, 8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256])
EXPERIMENTS = {
    "bacterial growth": Experiment(
        bacterial_growth, np.arange(0.0, 86401, 600), (0.087, 1.12, 6.4e-5, 14800), 0.012
    ),
    "tight binding": Experiment(
        tight_binding, np.tile(2e-6 / 1.7 ** np.arange(16), 2), (0.061, 0.218, 1.8e-8, 6e-8), 0.002
    ),
    "substrate inhibition": Experiment(
        substrate_inhibition,
        np.repeat(np.geomspace(1e-5, 2e-2, 11), 3),
        (4.6e-7, 1.9e-4, 3.2e-3),
        8e-9,
    ),
    "correlation spectroscopy": Experiment(
        correlation_spectroscopy, np.geomspace(2e-7, 1, 180), (4.3, 2.1e-4, 0.17, 3.4e-6, 1), 0.003
    ),
    "wormlike chain": Experiment(
        wormlike_chain, np.linspace(4e-6, 1.55e-5, 320), (4.8e-8, 1.64e-5), 8e-14
    ),
    "sensorgram": Experiment(sensorgram, np.arange(0.0, 900), (84, 2.7e5, 2.2e-3, 4.5), 0.5),
    "direction tuning": Experiment(
        direction_tuning, np.tile(np.arange(0.0, 360, 22.5), 5), (3.8, 31, 12, 244, 5.2), 2.4
    ),
    "insect development": Experiment(
        insect_development,
        np.repeat([12.0, 15, 18, 21, 24, 27, 30, 32, 34], 3),
        (5.2e-5, 9.6, 35.3),
        0.003,
    ),
    "greenness": Experiment(
        greenness,
        without(np.arange(3.0, 366, 5), (30, 55), (160, 178), (325, 345)),
        (0.27, 0.84, 121, 0.12, 288, 0.07),
        0.025,
    ),
    "outbreak": Experiment(outbreak, np.arange(45.0), (0.62, 0.23, 3), counting),
    "wind speeds": Experiment(wind_speeds, np.arange(0.5, 22), (8760, 2.13, 7.9), counting),
    "aerosol": Experiment(
        aerosol,
        np.geomspace(1e-8, 6.6e-7, 107),
        (3900, 3.4e-8, 1.55, 1500, 1.45e-7, 1.65),
        relative(0.04, 20),
    ),
    "variogram": Experiment(variogram, np.arange(50.0, 2000, 100), (0.06, 0.57, 920), 0.02),
    "design storm": Experiment(design_storm, STORMS, (1080, 0.18, 12.5, 0.79), relative(0.04)),
    "tracer column": Experiment(
        tracer_column, np.arange(900.0, 43201, 900), (98, 1.7e-5, 1.3e-7), 1.6
    ),
    "adoption": Experiment(adoption, np.arange(1998.0, 2023), (4.7e7, 0.008, 0.36), 1.5e5),
    "yield curve": Experiment(yield_curve, MATURITIES, (0.043, 0.011, -0.027, 1.9), 2.5e-4),
    "server throughput": Experiment(server_throughput, CLIENTS, (940, 0.031, 2.4e-4), 260),
    "equation of state": Experiment(
        equation_of_state, np.linspace(35, 47, 15), (-10.847, 40.9, 0.555, 4.3), 4e-4
    ),
    "bond scan": Experiment(
        bond_scan, np.r_[0.9:2:0.05, 2:4.1:0.25], (-460.352, 0.169, 1.87, 1.275), 6e-4
    ),
    "band gap": Experiment(band_gap, np.arange(300.0, 9, -10), (1.519, 5.4e-4, 204), 4e-4),
    "refractive index": Experiment(
        refractive_index, np.arange(370.0, 1691, 10), (1.62, 2.31, 168, 1.4e-8), 3e-4
    ),
    "nanoparticles": Experiment(
        nanoparticles, np.linspace(2, -2, 160), (3.6e-6, 1.1e-19, -1.4e-7), 2e-8
    ),
    "iron sextet": Experiment(
        iron_sextet, np.linspace(-8, 8, 512), (412000, 0.028, -0.11, 5.31, 0.29), counting
    ),
    "antibunching": Experiment(
        antibunching, np.arange(1000) * 5.12e-10, (210, 0.82, 1.87e-7, 9e-9, 0.55, 7e-8), counting
    ),
    "flux arc": Experiment(
        flux_arc, np.linspace(-1.2e-3, 1.2e-3, 61), (5.84e9, 1.7e-4, 1.63e-3, 0.46), 3e6
    ),
    "z scan": Experiment(z_scan, np.linspace(0.02, 0.08, 121), (0.73, -0.6, 0.0512, 0.0034), 0.005),
    "energy loss": Experiment(
        energy_loss, np.arange(40.0, 1024, 2), (620, 287, 34, 1900, 48), counting
    ),
    "detector pulse": Experiment(
        detector_pulse,
        -2e-7 + np.arange(1000) * 1e-9,
        (0.0021, -0.148, 3.7e-8, 6e-9, 5.2e-8),
        0.0018,
    ),
    "galaxy lines": Experiment(
        galaxy_lines,
        10 ** np.arange(3.8350, 3.8600, 1e-4),
        (4.1e-16, 2.3e-15, 8.6e-16, 0.0724, 2.9),
        3e-17,
    ),
    "planet transit": Experiment(
        planet_transit,
        without(3231.52 + np.arange(380) / 1440, (3231.655, 3231.667)),
        (184300, 0.0142, 3231.6418, 0.118, 0.017),
        420,
    ),
    "galaxy profile": Experiment(
        galaxy_profile, np.geomspace(1, 120, 48), (46, 14.5, 3.1, 1.8), relative(0.03, 0.1)
    ),
    "servo step": Experiment(servo_step, np.arange(600) / 500, (89.4, 23, 0.31, 0.084), 0.7),
    "amplifier": Experiment(amplifier, np.geomspace(10, 2e6, 45), (47, 160, 2.3e5), 0.2),
    "coupled pendulums": Experiment(
        coupled_pendulums,
        np.arange(1200) / 30,
        (0.312, 0.031, 0.702, 0.9, 0.027, 0.781, -2.2),
        0.0012,
    ),
    "tyre force": Experiment(
        tyre_force, scattered(21, -0.8, 0.8, 700), (11.5, 1.6, 4150, 0.35), 70
    ),
    "tensile test": Experiment(
        tensile_test, np.linspace(5e6, 3.9e8, 240), (1.95e11, 2.9e8, 7.4), 5e-5
    ),
    "fuel cell": Experiment(
        fuel_cell,
        np.r_[50, 100, 200, 350, 500:15001:500].astype(float),
        (1.03, 0.058, 1.6e-5, 2.5e-4, 4.4e-4),
        0.002,
    ),
    "power line": Experiment(
        power_line, scattered(22, 431180, 431495, 450), (118.4, 431352, 1240), 0.04
    ),
    "solar panels": Experiment(
        solar_panels,
        without(1723420800 + np.arange(0.0, 86400, 300), (1723471000, 1723475000)),
        (-12, 4350, 1723461900, -0.24),
        60,
    ),
}
