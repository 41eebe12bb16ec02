"""Compute the polynomial coefficients of the primitives: `python scripts/fit_coefficients.py`.

Each polynomial interpolates its function at Chebyshev points, with the lowest degree whose relative error, before
the coefficients are rounded, is under a quarter of a unit in the last place.
"""

from pathlib import Path

from mpmath import mp, mpf

TARGET = Path(__file__).parent.parent / "glmgen/compiler/primitives/coefficients.py"
TOLERANCE = mpf(2) ** -55
SAMPLES = 48


def stirling(order):
    def scaled(t):
        z = 3 / (t + 1) - mpf(1) / 2
        remainder = [
            mp.loggamma(z) - (z - 0.5) * mp.log(z) + z - mp.log(2 * mp.pi) / 2,
            z * (mp.digamma(z) - mp.log(z)) + 0.5,
            z * (mp.digamma(z) - mp.log(z) + z * mp.psi(1, z) - 1),
        ]
        return remainder[order] * (z + 0.5)

    return scaled


def mills(t):
    a = 8 / (1 - t) - 4
    excess = mp.npdf(a) / mp.ncdf(-a) - a
    return (1 / excess - a) * (a + 4)


def bessel_far(order):
    def scaled(t):
        z = 16 / (t + 1)
        ratio = mp.besseli(1, z) / mp.besseli(0, z)
        tails = [mp.log(mp.besseli(0, z)) - z + mp.log(2 * mp.pi * z) / 2, z * (ratio - 1) + 0.5]
        return z * [*tails, z * z * (1 - ratio**2) - z][order]

    return scaled


def root(function):
    return lambda square: function(mp.sqrt(square))


def centred(function):
    return lambda t: function(t + 0.5)


def log_exprel_slope(x):
    return (1 / (1 - mp.exp(-x)) - 1 / x - 0.5) / x


# name: (what it approximates, the function, its interval)
FITS = {
    "exp_remainder": ("(exp(r) - 1 - r) / r² for |r| ≤ 0.35", lambda r: (mp.expm1(r) - r) / r**2, (-0.35, 0.35)),
    "atanh_remainder": ("(atanh(w) - w) / w³ in w² ≤ 1/9", root(lambda w: (mp.atanh(w) - w) / w**3), (0, 1 / 9)),
    "log_remainder": ("The same in w² ≤ 0.0295", root(lambda w: (mp.atanh(w) - w) / w**3), (0, 0.0295)),
    "atan_remainder": ("(x - atan(x)) / x³ in x² - ½, |x| ≤ 1", centred(root(lambda x: (x - mp.atan(x)) / x**3)), (-0.5, 0.5)),
    "sine_ratio": ("sin(r) / r in r², |r| ≤ 1.6", root(lambda r: mp.sin(r) / r), (0, 2.56)),
    "log_exprel_0": ("(E(x) - x/2) / x² in x² ≤ 1; E = log(expm1(x) / x)", root(lambda x: (mp.log(mp.expm1(x) / x) - x / 2) / x**2), (0, 1)),
    "log_exprel_1": ("(E'(x) - ½) / x, likewise", root(log_exprel_slope), (0, 1)),
    "log_exprel_2": ("E''(x), likewise", root(lambda x: 1 / x**2 - 1 / (2 * mp.sinh(x / 2)) ** 2), (0, 1)),
    "log1p_ratio_2": ("The second derivative of log1p(x) / x for |x| ≤ ¼", lambda x: (2 * mp.log1p(x) / x - (2 + 3 * x) / (1 + x) ** 2) / x**2, (-0.25, 0.25)),
    "mills_fraction": ("(a + 4) q in (a - 4) / (a + 4), a ≥ 0; φ(a) / Φ(-a) = a + 1 / (a + q)", mills, (-1, 1)),
    "log_gamma_near": ("log Γ(1 + z) / (z (z - 1)) in z - ½, 0 ≤ z ≤ 1", centred(lambda z: mp.loggamma(1 + z) / (z * (z - 1))), (-0.5, 0.5)),
    "digamma_near": ("ψ(1 + z) + 1, likewise", centred(lambda z: mp.digamma(1 + z) + 1), (-0.5, 0.5)),
    "trigamma_near": ("ψ'(1 + z), likewise", centred(lambda z: mp.psi(1, 1 + z)), (-0.5, 0.5)),
    "log_gamma_far": ("(z + ½) R in 3 / (z + ½) - 1, z ≥ 1; R is Stirling's remainder", stirling(0), (-1, 1)),
    "digamma_far": ("(z + ½) dR / d log z, likewise", stirling(1), (-1, 1)),
    "trigamma_far": ("(z + ½) d²R / d(log z)², likewise", stirling(2), (-1, 1)),
    "bessel_far_0": ("z B in 16 / z - 1, z ≥ 8; B = log I₀(z) - z + ½ log 2πz", bessel_far(0), (-1, 1)),
    "bessel_far_1": ("z dB / d log z, likewise", bessel_far(1), (-1, 1)),
    "bessel_far_2": ("z d²B / d(log z)², likewise", bessel_far(2), (-1, 1)),
}  # fmt: skip


def fit(function, interval):
    """Give the coefficients, lowest power first."""
    low, high = map(mpf, interval)
    angles = [mp.pi * (k + 0.5) / SAMPLES for k in range(SAMPLES)]
    values = [function((high + low + (high - low) * mp.cos(angle)) / 2) for angle in angles]
    series = [mp.fdot(values, [mp.cos(n * angle) for angle in angles]) * 2 / SAMPLES for n in range(SAMPLES)]
    series[0] /= 2
    allowed = TOLERANCE * min(map(abs, values))
    length = next(n for n in range(2, SAMPLES - 2) if mp.fsum(series[n:], absolute=True) < allowed)
    shift, stretch = -(high + low) / (high - low), 2 / (high - low)
    basis = [[mpf(1)], [shift, stretch]]
    while len(basis) < length:
        terms = zip([*basis[-1], 0], [0, *basis[-1]], [*basis[-2], 0, 0], strict=True)
        basis.append([2 * shift * a + 2 * stretch * b - c for a, b, c in terms])
    return [float(mp.fsum(series[n] * basis[n][k] for n in range(k, length))) for k in range(length)]


def module_text():
    lines = [
        '"""Written by scripts/fit_coefficients.py. Do not edit."""',
        "",
        "from glmgen.compiler.ir import Polynomial",
    ]
    lines += ["", "# fmt: off"]
    for name, (meaning, function, interval) in FITS.items():
        with mp.workdps(60):
            numbers = [f"{value!r}," for value in fit(function, interval)]
        lines += [f"# {meaning}", f'{name} = Polynomial("{name}", (']
        lines += ["    " + " ".join(numbers[start : start + 4]) for start in range(0, len(numbers), 4)]
        lines += ["))"]
    return "\n".join(lines) + "\n"


if __name__ == "__main__":
    TARGET.write_text(module_text(), encoding="utf-8")
