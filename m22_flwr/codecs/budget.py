"""The search for the setting at which a body fills its budget."""

from collections.abc import Callable

from m22_flwr.bitstream.container import Body

# A body this full is taken at once. Aiming just under the budget makes most second tries land.
_FULL, _AIM = 0.98, 0.992
_PREDICTED_TRIES, _MOST_TRIES = 3, 40


def fill_budget(
    budget: int, attempt: Callable[[int], Body], predict: Callable[[float], int], most: int
) -> Body:
    """The fullest body within `budget` that `attempt` makes at a setting from 0 to `most`.

    Bodies grow with the setting, roughly, and the one at 0 always fits. `predict` guesses the
    setting for a size. Each real size corrects the next guess; should guesses keep missing, the
    search halves its bracket instead, so a poor model costs time and never the budget.
    """
    fits, too_large, best, aim = 0, most + 1, None, _AIM * budget
    for tries in range(_MOST_TRIES):
        if too_large - fits < 2:
            break
        if tries < _PREDICTED_TRIES:
            setting = min(max(predict(aim), fits + 1), too_large - 1)
        else:
            setting = (fits + too_large) // 2
        body = attempt(setting)
        if body.size > budget:
            too_large = setting
        elif body.size >= _FULL * budget or setting == most:
            return body
        else:
            fits = setting
            best = body if best is None or body.size >= best.size else best
        aim *= _AIM * budget / max(body.size, 1)
    return best or attempt(0)
