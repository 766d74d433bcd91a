"""What each case's further figures say, as the sentences of the manual's table."""

from string import Formatter
from typing import Any

from benchmarks.plots import three_digits

_DIFFERENCE = "The results differ by {difference}."
_PEAK = "The peak is {peak_gb} GB."


def _of_flow(peer: str) -> list[str]:
    return [
        f"At {size.replace('x', ' x ')} the ratio is {{{peer}_speedup_{size}}}, "
        f"and the error {{ours_error_{size}}} against {{{peer}_error_{size}}}."
        for size in ("60x80", "256x256")
    ]


REMARKS = {
    "nowcaster_fit": [
        "Skill is {our_skill} against {peer_skill}, and CRPS skill {our_crps_skill} against {peer_crps_skill}."
    ],
    "follow_look": ["The share of equal forecasts is {same_forecasts}.", "The first look takes {first_look_s} s."],
    "network_row": ["The first look takes {first_look_s} s, and one after a restart {restart_s} s."],
    "live_sites": ["The first update, with two days of rows, takes {first_update_s} s."],
    "plants_together": ["The next call, which finds them kept, takes {again_s} s."],
    "fleet_step": [_DIFFERENCE],
    "sun_and_clear_sky": [
        _DIFFERENCE,
        "Looking the sites up in pvlib's map takes {look_up_s} s, once; the peer does so in each call.",
    ],
    "onnx_start": ["The peak is {peak_mb} MB."],
    "long_table": ["The peak is {one_year_gb} GB for one year, and {ten_years_gb} GB for ten."],
    "lucas_kanade": _of_flow("farneback"),
    "lucas_kanade_dis": _of_flow("dis"),
    "infrared_features": [_PEAK],
    "mt_krr_fit": [_DIFFERENCE],
    "mt_gp_step": [
        _DIFFERENCE,
        "The factorisations alone take {factorisations_s} s, which limits the ratio to {factorisations_speedup}.",
    ],
    "mt_gp_predict": [_DIFFERENCE, "With the peer's approximate variances the ratio is {fast_pred_var_speedup}."],
    "krr_grid": [_DIFFERENCE],
    "svr_grid": [_DIFFERENCE],
    "rvm_fit": [
        "It keeps {vectors} vectors, and its RMSE is {our_rmse} against {peer_rmse}.",
        "Against fastrvm, whose RMSE is {fastrvm_rmse}, the ratio is {fastrvm_speedup}.",
    ],
    "piv": ["The error is {our_error} against {peer_error}."],
    "hmd": ["The share of equal vectors is {same_vectors}."],
    "cnn_step": [
        "The ratio is {channels_last_speedup} with channels last, {bf16_speedup} in bfloat16 and {compile_speedup} "
        "compiled, after {compilation_s} s.",
        "At the thesis's size the first two are {thesis_channels_last_speedup} and {thesis_bf16_speedup}.",
        "The loss changes by at most {largest_loss_change}.",
    ],
    "factor_analysis": ["The gain in log likelihood is {log_likelihood_gain}."],
    "blend_svr": [
        "The results differ by an RMS of {rms_difference}.",
        "A grid search on 116,458 rows takes {grid_of_116458_rows_s} s and {its_peak_gb} GB.",
    ],
    "network_motion": [
        "The speed is {our_speed} against {peer_speed}, and the heading {our_heading} against {peer_heading}."
    ],
}


def remarks(case: str, details: dict[str, Any]) -> str:
    """The case's sentences for which there are figures. A figure without a sentence is an error."""
    figures = {key: three_digits(value) for key, value in details.items()}
    sentences = []
    unsaid = set(figures)
    for sentence in REMARKS.get(case, []):
        keys = {key for _, key, _, _ in Formatter().parse(sentence) if key}
        if keys <= figures.keys():
            sentences.append(sentence.format(**figures))
            unsaid -= keys
    if unsaid:
        raise LookupError(f"{case} has no sentence for {sorted(unsaid)}. Add one to REMARKS.")
    return " ".join(sentences)
