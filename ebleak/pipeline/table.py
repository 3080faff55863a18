"""The steps of the road, in their order.

Each is a function of the `Road`, which reads what the steps before it have left there and adds its
own result. All ranks call it together. The source of the maps has already applied `window` and
`passes`, and has chosen the `holes`, all of which need whole maps.
"""

STEPS = {
    "method": "ebleak.pipeline.method:apply_method",
    "cross spectra": "ebleak.pipeline.cross_spectra:cross_bands",
    "windows": "ebleak.pipeline.probes:probe_windows",
    "response": "ebleak.pipeline.response:find_responses",
    "band powers": "ebleak.pipeline.band_powers:measure_data",
    "bands of one map": "ebleak.pipeline.lone_bands:measure_lone_bands",
    "angles and gains": "ebleak.pipeline.corrections:take_out_angles_and_gains",
    "weights of splits": "ebleak.pipeline.split_weights:weigh_splits",
    "unresolved E modes": "ebleak.pipeline.unresolved:subtract_unresolved",
    "passes": "ebleak.pipeline.leftover:measure_passes",
    "refined simulations": "ebleak.pipeline.refined_simulations:correct_simulations",
    "sky model": "ebleak.pipeline.sky_model:fit_sky",
    "uneven foregrounds": "ebleak.pipeline.unevenness:fit_unevenness",
    "noise model": "ebleak.pipeline.noise_shape:fit_noise_shapes",
    "simulations": "ebleak.pipeline.simulations:simulate",
    "covariance": "ebleak.pipeline.covariance:estimate_covariance",
    "convergence": "ebleak.pipeline.leftover:report_passes",
    "calibration": "ebleak.pipeline.calibration:report_calibration",
    "null tests": "ebleak.pipeline.null_tests:run_null_tests",
    "matrix check": "ebleak.pipeline.matrix_check:check_matrices",
    "Monte Carlo errors": "ebleak.pipeline.monte_carlo:report_monte_carlo_errors",
    "checks": "ebleak.pipeline.checks:check_data",
}
