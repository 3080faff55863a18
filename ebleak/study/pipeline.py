"""The order of a study's stages, and the results that it leaves."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from ebleak.config.schema import Case
from ebleak.errors import EbleakError
from ebleak.formats.products import Product
from ebleak.geometry.patch import Array
from ebleak.methods.base import Assumptions, Method
from ebleak.methods.config import WITHOUT_KS, Choice, StudyConfig
from ebleak.methods.matrix import Eigenmodes
from ebleak.pipeline.band_powers import Calibration
from ebleak.pipeline.counts import default_probes
from ebleak.pipeline.layout import Layout
from ebleak.runs.keys import Key
from ebleak.runs.progress import log
from ebleak.runs.store import Rows
from ebleak.spectra.bins import with_guard_bin
from ebleak.spectra.response import Response, Skies
from ebleak.study import appendix, examples
from ebleak.study.bound import bounds
from ebleak.study.forecasts import Forecaster, Simulated
from ebleak.study.passes import Passes, stored_model_error
from ebleak.study.powers import Components, PowerStages
from ebleak.study.simulations import Simulations
from ebleak.study.skies import SIGNALS
from ebleak.study.survey import SimulatedSurvey


def _under(prefix: str, product: Mapping[str, Array | float]) -> Product:
    return {f"{prefix}/{name}": np.asarray(values) for name, values in product.items()}


class Pipeline:
    """Gives each stage what it needs of a config. `run` returns all that the report needs.

    Attributes
    ----------
    solvers
        The solver of each method that has run and has one.
    """

    def __init__(self, config: StudyConfig, survey: SimulatedSurvey, theory_key: Key) -> None:
        self._config, self._survey = config, survey
        self.solvers: dict[str, str] = {}
        self._edges = with_guard_bin(config.edges, config.spectra.ell_min, survey.patch.fsky)
        self._used = config.spectra.used_among(self._edges)
        self._maps = maps = Simulations(config, survey, theory_key)
        self._stages = PowerStages(survey.store, self._edges, survey.spectra_key)
        self._forecaster = Forecaster(
            survey.theory, self._edges, self._used, survey.patch.fsky, maps.noises, maps.foregrounds
        )
        self._refined: dict[str, tuple[Components, Components]] = {}

    def _sample_variance(self, case: Case) -> float:
        """Return the variance of a sample of the white noise that stands for a case's."""
        net = self._maps.levels[case.noise].white_net_uk_sqrt_s
        return net**2 * self._config.instrument.sample_rate_hz

    def _deepest_variance(self, case: Case) -> float:
        """Return that of Q or U in the deepest pixel. Each gets half of the pixel's samples."""
        return self._sample_variance(case) / (self._survey.observatory.coverage["hits"].max() / 2)

    def _make_passes(self) -> None:
        """Correct the maps for each noise level, on which the Wiener filter depends."""
        survey, count = self._survey, self._config.model.passes
        for case in self._config.cases.values():
            if case.noise not in self._refined:
                variance = self._deepest_variance(case)
                passes = Passes(survey, self._maps.sky, variance, count, case.noise)
                self._refined[case.noise] = self._maps.after(passes)

    def _components(self, choice: Choice, case: Case) -> tuple[Components, Components]:
        """Return the data and the reference that a method takes in a case."""
        if self._config.corrects(choice):
            return self._refined[case.noise]
        return self._maps.data, self._maps.reference

    def _b_only(self, label: str, method: Method) -> Skies:
        maps, spectrum = self._maps, self._survey.theory.bb_lensing
        seen = self._stages.autos("transfer", label, method, maps.transfer)
        if maps.modelled_transfer is None:
            return Skies(seen, spectrum)
        modelled = self._stages.autos("transfer", f"{label}, model", method, maps.modelled_transfer)
        few = slice(self._config.model.transfer_passes)
        return Skies(modelled, spectrum).calibrated(seen[few], modelled[few])

    def _response(self, label: str, method: Method, reference: Components) -> Response:
        """Measure it on skies that the forecast does not use. A template does not change it."""
        counts, b_only = self._config.simulations, self._b_only(label, method)
        count = counts.probes or default_probes(counts.transfer)
        probes = self._stages.probes(label, method, bins=self._used.stop, count=count)
        e_only = self._stages.pairs(f"{label}, reference", method, reference)[:, 0, 0]
        estimator = method.estimator(self._edges)
        response = Response(estimator, b_only, Skies(e_only, self._survey.theory.ee), probes)
        if response.transfer[self._used].min() <= 0:
            worst = self._used.start + int(response.transfer[self._used].argmin())
            raise EbleakError(
                f"no B-mode signal survives {label} in the bin from l = {self._edges[worst]}: its "
                f"transfer function is {response.transfer[worst]:.1e}. Move spectra.ell_min or "
                "spectra.ell_max past that bin, filter less, or keep more modes."
            )
        return response

    def _measure(
        self, label: str, choice: Choice, method: Method, cases: Mapping[str, Case]
    ) -> tuple[Product, dict[str, Product]]:
        """Return the results of a method that is set up, and those of each of these cases.

        They must share their `_components`.
        """
        maps, leaking = self._maps, self._survey.theory.ee
        data, reference = self._components(choice, next(iter(cases.values())))
        response = self._response(label, method, reference)
        if choice.satellite:
            data, reference, spectra = maps.with_templates(choice)
            leaking = method.leaking_spectrum(spectra)
        reference_pairs = self._stages.pairs(f"{label}, reference", method, reference)
        modelled = sum(len(names) for _, names in maps.reference.parts)
        b_and_extra = [SIGNALS.index("lensing"), *range(modelled, reference_pairs.shape[1])]
        calibration = Calibration(method, {(0, 0): response})
        if extras := len(b_and_extra) - 1:
            b_skies = reference_pairs[:, b_and_extra][:, :, b_and_extra]
            kept = calibration.kept_and_whole(b_skies, Layout([1], extras))
            calibration.measure_kept(kept.mean(axis=1))
        actual = Simulated(
            calibration, self._stages.pairs(label, method, data), modelled + maps.foregrounds.size
        )
        others = Simulated(calibration, reference_pairs, modelled)

        results = self._forecaster.method_results(calibration, actual, leaking)
        if self._config.appendix.steep_spectrum and not choice.satellite:
            results |= appendix.steep_spectrum(
                self._stages, label, calibration, maps.observer, maps.sky, maps.skies.count
            )
        by_case = {
            name: self._forecaster.case_results(calibration, actual, others, case)
            for name, case in cases.items()
        }
        return results, by_case

    def _note_solver(self, name: str, method: Method) -> None:
        if solver := method.used_solver():
            self.solvers[name] = solver
            log.info("%s: solver %s", name, solver)

    def _case_by_case(self, name: str, choice: Choice) -> Product:
        """Run a method that is set up for one depth. Outside `cases` stands the first case."""
        results: Product = {}
        for key, case in self._config.cases.items():
            assumptions = Assumptions(self._deepest_variance(case), case.lensing)
            method = choice.method(self._survey, choice.settings, assumptions)
            shared, by_case = self._measure(f"{name}, {key}", choice, method, {key: case})
            results = shared | results | _under(f"cases/{key}", shared | by_case[key])
        self._note_solver(name, method)
        return _under(f"methods/{name}", results)

    def _all_cases(self, name: str, choice: Choice, method: Method) -> Product:
        """Run a method once, or after passes for each level. Outside `cases` stands the first."""
        groups: dict[str, dict[str, Case]] = {}
        refined = self._config.corrects(choice)
        for key, case in self._config.cases.items():
            groups.setdefault(f"{name}, {case.noise}" if refined else name, {})[key] = case
        results: Product = {}
        for label, cases in groups.items():
            shared, by_case = self._measure(label, choice, method, cases)
            results = shared | results
            for key, of_case in by_case.items():
                results |= _under(f"cases/{key}", (shared if refined else {}) | of_case)
        return _under(f"methods/{name}", {**results, **method.facts()})

    def _skies(self, choice: Choice) -> Rows:
        """Return the maps of SIGNALS that a method takes in the first case."""
        data, _ = self._components(choice, next(iter(self._config.cases.values())))
        return data.parts[0][0]

    def _pictures(self, name: str, choice: Choice, method: Method) -> Product:
        """Return the example maps of a method, unless its templates leave no one map."""
        e_map, results = self._skies(choice).read("e", examples.FIRST)[0], {}
        if choice.satellite:
            if not method.leaves_map:
                return {}
            stored, _ = self._maps.templates(choice)
            template = stored.read("template", examples.FIRST)[0]
            e_map -= template
            results = _under("maps", examples.satellite_maps(self._maps.mission(choice), template))
            spectra = self._survey.store.whole(stored, "spectra")
            results[f"methods/{name}/satellite_ee"] = spectra.mean(axis=0)
        residual = examples.residual_map(method, e_map, self._edges, self._used)
        return results | {f"maps/residual/{name}": residual}

    def _method(self, name: str, choice: Choice) -> Product:
        """Return all results of one method. Its set-up leaves memory before the next one's."""
        if "depth" in choice.method.needs:
            return self._case_by_case(name, choice)
        wanted, method = self._config.appendix, choice.method(self._survey, choice.settings)
        if name == "matrix" and isinstance(method, Eigenmodes):
            method.at_least = max(wanted.mode_counts, default=0)
            store, skies = self._survey.store, self._skies(choice)
            results = _under(
                "appendix", appendix.of_modes(store, method, wanted, skies, self._edges)
            )
        else:
            results = {}
        results |= self._all_cases(name, choice, method) | self._pictures(name, choice, method)
        self._note_solver(name, method)
        if wanted.template_without_ks and name in self._config.used_satellites:
            method.kind = "plain"
            results |= self._all_cases(name + WITHOUT_KS, choice, method)
        return results

    def _warn_of_negative_powers(self, name: str, results: Product) -> None:
        for case in self._config.cases:
            if results[f"methods/{name}/cases/{case}/negative_share"] > 0.05:
                log.warning(
                    "warning: over 5%% of the simulations of %s in %s have a negative band power, "
                    "so the `paper` sigma(r), which divides by it, is too small. Use wider bins or "
                    "a higher spectra.ell_min, or read `empirical`.",
                    name,
                    case,
                )

    def run(self) -> Product:
        """Run every stage that is not stored."""
        config, survey, maps = self._config, self._survey, self._maps
        results = {"edges": self._edges, "window": survey.taper, **survey.observatory.coverage}
        results |= _under("theory", dataclasses.asdict(survey.theory))
        results |= _under("maps", examples.sky_maps(maps.sky, maps.skies))
        for name, level in maps.levels.items():
            results |= _under(f"noise_model/{name}", level.model)
            results[f"maps/noise/{name}"] = maps.first_noise_map(name)
        if survey.observatory.model_inputs:
            results["model_error"] = error = stored_model_error(survey, maps.sky)
            log.info("model: it is %.1f%% off on maps of E modes", 100 * error)
        if config.makes_passes:
            self._make_passes()
        for name, choice in config.chosen.items():
            results |= self._method(name, choice)
            self._warn_of_negative_powers(name, results)
        if config.bound_probes:
            multipoles = slice(config.spectra.ell_min, int(self._edges[self._used.stop]))
            results |= bounds(config, survey.store, survey.observatory, maps, multipoles)
        elif config.bound.probes:
            log.info("bound: there is none, since it is known only for filters that are one fit")
        if config.appendix.plain_pseudo_cl:
            check = appendix.plain_pseudo_cl(
                survey, maps.sky, self._edges, config.appendix.simulations
            )
            results |= _under("appendix/plain_pseudo_cl", check)
        if nside := config.appendix.covariance_nside:
            settings = config.known_methods["matrix"].settings
            check = appendix.monte_carlo_covariance(survey, nside, settings)
            results |= _under("appendix/covariance", check)
        return results
