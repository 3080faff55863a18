"""A config with which BBPower fits the SACC files with the same model and priors as ebleak."""

from typing import Any

import numpy as np

from ebleak.config.fit import RANGES, Fit
from ebleak.fit.likelihood import HamimecheLewis
from ebleak.fit.model import DUST_KELVIN, PARAMETERS_OF
from ebleak.fit.problem import NoFitError, Problem, set_up
from ebleak.formats.likelihood import LAST_MULTIPOLE, Analysis
from ebleak.sky.foregrounds import DUST_GHZ, PIVOT_ELL, SYNCHROTRON_GHZ
from ebleak.sky.theory import Theory

CONFIG = "bbpower.yml"
BBPOWER_FILES = (CONFIG,)
# BBPower's flat priors have two ends. Where ours have none, they are so many errors away.
REACH_BELOW, REACH_ABOVE = 8, 30
HEADER = f"""\
# BBPower's fit of these spectra, with the model and the priors of ebleak's. In this folder, run
#
#   mkdir -p bbpower && python -m bbpower BBCompSep --config={CONFIG} \\
#     --cells_coadded=cells_coadded.fits --cells_coadded_cov=cells_coadded.fits \\
#     --cells_noise=cells_noise.fits --cells_fiducial=cells_fiducial.fits \\
#     --output_dir=bbpower --config_copy=bbpower/config.yml
#
# It prints the best fit. Add --sampler=emcee for a chain. The model has BB alone.
# cmb_templates holds two tables in place of their files' names: l, and D_l in uK^2 of TT, EE and
# BB, for r = 0 and for r = 1. Only BB has the tensor modes.
"""


def _lowest_r(problem: Problem, error: float) -> float:
    """Return the lower end of r, short of where the sky plus the noise would have negative power.

    BBPower's likelihood can be NaN there, which derails its search and stops its chain.
    """
    points = np.tile(problem.reference, (200, 1))
    points[:, 0] = np.linspace(0, -REACH_BELOW * error / 0.9, len(points))
    return 0.9 * points[np.isfinite(problem.posterior.log_probability(points)), 0].min(initial=0)


def _priors(problem: Problem) -> dict[str, list[Any]]:
    """Return the kind and the numbers of each prior. A flat one starts near the fiducial sky."""
    posterior, priors = problem.posterior, {}
    starts = dict(zip(posterior.names, problem.reference.tolist(), strict=True))
    errors = dict(zip(posterior.names, posterior.errors(problem.reference).tolist(), strict=True))
    for name, prior in posterior.priors.items():
        if prior.is_fixed:
            priors[name] = ["fixed", [prior.centre]]
        elif prior.is_gaussian:
            priors[name] = ["Gaussian", [prior.centre, prior.width]]
        else:
            (low, high), start = RANGES[name], starts[name]
            if name == "r":
                low = _lowest_r(problem, errors[name])
            if high == np.inf:
                high = REACH_ABOVE * (errors[name] + start)
            priors[name] = ["tophat", [float(f"{x:.4g}") for x in (low, start, high)]]
    return priors


def _components(problem: Problem, priors: dict[str, list[Any]]) -> dict[str, Any]:
    components: dict[str, Any] = {}
    for number, name in enumerate(problem.posterior.model.foregrounds, 1):
        amplitude, alpha, beta = PARAMETERS_OF[name]
        if name == "dust":
            sed = {beta: ["beta_d", *priors[beta]], "nu0_dust": ["nu0", "fixed", [DUST_GHZ]]}
            sed["T_dust"] = ["temp", "fixed", [DUST_KELVIN]]
        else:
            sed = {beta: ["beta_pl", *priors[beta]]}
            sed["nu0_sync"] = ["nu0", "fixed", [SYNCHROTRON_GHZ]]
        power = {amplitude: ["amp", *priors[amplitude]], alpha: ["alpha", *priors[alpha]]}
        power[f"ell0_{name}"] = ["ell0", "fixed", [float(PIVOT_ELL)]]
        components[f"component_{number}"] = {
            "name": name.title(),
            "sed": name.title(),
            "cl": {"BB": "ClPowerLaw"},
            "sed_parameters": sed,
            "cl_parameters": {"BB": power},
        }
    if "epsilon" in priors:
        components["component_1"]["cross"] = {"epsilon": ["component_2", *priors["epsilon"]]}
    return components


def _template(theory: Theory, r: float, size: int) -> list[str]:
    """Return the lines of a table as CAMB writes one. BBPower's `loadtxt` takes them as a file."""
    ell = np.arange(2, size)
    spectra = np.array([theory.tt, theory.ee, theory.bb_lensing + r * theory.bb_tensor])[:, ell]
    rows = zip(ell, *(spectra * ell * (ell + 1) / (2 * np.pi)), strict=True)
    return [f"{multipole} {tt:.6g} {ee:.6g} {bb:.10g}" for multipole, tt, ee, bb in rows]


def bbpower_files(
    analysis: Analysis, settings: Fit, theory: Theory, *, lensing: float
) -> dict[str, str]:
    """Return the text of each of BBPOWER_FILES, or nothing if BBPower could not fit the spectra."""
    import yaml

    try:
        problem = set_up(analysis.cells, settings, theory, lensing)
    except NoFitError:
        return {}
    selection, likelihood = problem.selection, problem.posterior.likelihood
    if not selection.is_complete:
        return {}
    priors, bins = _priors(problem), selection.cells.bins[selection.used]
    stage = {
        "sampler": "maximum_likelihood",
        "nwalkers": 32,
        "n_iters": 4000,
        "likelihood_type": "h&l" if isinstance(likelihood, HamimecheLewis) else "chi2",
        "bands": selection.bands,
        "pol_channels": ["B"],
        "l_min": int(bins[0, 0]),
        "l_max": int(bins[-1, 1]),
        "fg_model": _components(problem, priors),
        "cmb_model": {
            "params": {
                "r_tensor": ["r_tensor", *priors["r"]],
                "A_lens": ["A_lens", *priors["A_lens"]],
            }
        },
    }
    size = min(selection.cells.windows.shape[2], LAST_MULTIPOLE + 1)
    tables = {"cmb_templates": [_template(theory, r, size) for r in (0, 1)]}
    body = yaml.safe_dump({"BBCompSep": stage}, sort_keys=False, default_flow_style=None)
    # The long tables come last, one row to a line, as further keys of cmb_model.
    body += "".join(f"    {line}\n" for line in yaml.safe_dump(tables).splitlines())
    why = problem.why_gaussian
    remark = f"# The likelihood is Gaussian, as ebleak's is, since {why}.\n" if why else ""
    return {CONFIG: HEADER + remark + body}
