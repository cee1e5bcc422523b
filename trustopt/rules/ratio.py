"""The ratio of actual to predicted decrease."""

import math


def safe_ratio(f: float, f_trial: float, predicted: float, noise: float) -> float:
    """ρ, never NaN: −inf if f_trial is not finite or no decrease was predicted.

    The noise in f is added to both decreases, as in GALAHAD's TRU, so ρ tends to 1 when both are lost in it.
    """
    if not (math.isfinite(f_trial) and 0 < predicted < math.inf):
        return -math.inf
    ratio = (f - f_trial + noise) / (predicted + noise)
    return -math.inf if math.isnan(ratio) else ratio
